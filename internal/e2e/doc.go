// Package e2e tests the whole product from outside, through commands and NFS:
// the rules of docs/write-back.md, a cluster's failures, and the stored formats.
package e2e
