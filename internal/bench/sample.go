// Package bench measures file servers through their clients. It has the workloads,
// a lab to run them on, and the comparison of the two modes that "flexsh bench" prints.
package bench

import (
	"fmt"
	"math"
	"slices"
	"strconv"
)

// Sample is the results of one measurement's runs. It is never empty.
type Sample []float64

// Median returns the middle result.
func (s Sample) Median() float64 {
	sorted := slices.Sorted(slices.Values(s))
	return (sorted[(len(s)-1)/2] + sorted[len(s)/2]) / 2
}

// String gives the median and, after several runs, the lowest and the highest.
func (s Sample) String() string {
	if len(s) == 1 {
		return Figure(s[0])
	}
	return fmt.Sprintf("%s (%s-%s)", Figure(s.Median()), Figure(slices.Min(s)), Figure(slices.Max(s)))
}

// Figure writes a number with three significant digits, or all of its whole part.
func Figure(x float64) string {
	if x == 0 {
		return "0"
	}
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(x, 'e', 2, 64), 64) // it has just been written
	return strconv.FormatFloat(x, 'f', max(0, 2-int(math.Floor(math.Log10(math.Abs(rounded))))), 64)
}

// Size writes a number of bytes in the largest unit that divides it.
func Size(bytes uint64) string {
	units := []string{"B", "KiB", "MiB", "GiB", "TiB"}
	for ; len(units) > 1 && bytes >= 1024 && bytes%1024 == 0; units = units[1:] {
		bytes /= 1024
	}
	return fmt.Sprintf("%d %s", bytes, units[0])
}
