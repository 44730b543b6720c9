// Package e2e tests the whole product from outside, through commands and NFS.
// Each test is named for a rule of docs/write-back.md.
package e2e
