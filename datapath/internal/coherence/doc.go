// Package coherence holds only tests: an origin and its caches together, over
// links that lose, delay and repeat messages and disks that lose power.
package coherence
