package bench

import (
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
)

// Report is what a sweep found.
type Report struct {
	RequestBytes uint64 `json:"request-bytes"`
	Writers      int    `json:"writers"`
	InFlight     int    `json:"buffered"`
	Runs         int    `json:"runs"`
	Megabits     uint   `json:"mbps,omitempty"`
	// Results are in order of round trip, then of size, then of target.
	Results   []Result    `json:"results"`
	BreakEven []BreakEven `json:"break-even,omitempty"`
}

// Result is the runs of one target at one size and round trip.
type Result struct {
	Target    string   `json:"target"`
	RTT       *float64 `json:"rtt-ms,omitempty"` // nil for an export
	FileBytes uint64   `json:"file-bytes"`
	// Seconds run from the first create until every file is durable.
	Seconds Sample `json:"seconds"`
	// FlushSeconds is how long a flush then took to bring the rest to the origin.
	FlushSeconds Sample `json:"flush-seconds,omitempty"`
}

// MarshalJSON adds the median.
func (r Result) MarshalJSON() ([]byte, error) {
	type fields Result
	return json.Marshal(struct {
		fields
		Median float64 `json:"median-seconds"`
	}{fields(r), r.Seconds.Median()})
}

func milliseconds(d time.Duration) float64 { return float64(d.Microseconds()) / 1000 }

func rttText(ms float64) string { return strconv.FormatFloat(ms, 'f', -1, 64) + " ms" }

func (r Result) label() string {
	if r.RTT == nil {
		return fmt.Sprintf("%s, %s", r.Target, Size(r.FileBytes))
	}
	return fmt.Sprintf("%s, %s at %s", r.Target, Size(r.FileBytes), rttText(*r.RTT))
}

// Bound says how the round trip of a BreakEven relates to the true one.
type Bound string

// Bounds.
const (
	Below Bound = "below" // write-back was faster at every round trip, and this is the shortest
	About Bound = "about" // it lies between two that were measured
	Above Bound = "above" // write-back was not faster at the longest, which this is
)

// BreakEven is the round trip from which write-back is the faster mode for one size of file.
type BreakEven struct {
	FileBytes uint64  `json:"file-bytes"`
	RTT       float64 `json:"rtt-ms"`
	Bound     Bound   `json:"bound"`
}

func (b BreakEven) String() string {
	switch {
	case b.Bound == About:
		return fmt.Sprintf("write-back is faster from about %s ms", Figure(b.RTT))
	case b.Bound == Above:
		return fmt.Sprintf("write-back is not faster at %s, the longest round trip measured", rttText(b.RTT))
	case b.RTT == 0:
		return "write-back is faster even with no delay"
	}
	return fmt.Sprintf("write-back is faster at %s, the shortest round trip measured", rttText(b.RTT))
}

// Select returns the chosen results, in order.
func (r *Report) Select(chosen func(Result) bool) []Result {
	return slices.DeleteFunc(slices.Clone(r.Results), func(each Result) bool { return !chosen(each) })
}

// distinct returns the values that a field has, in order of appearance.
func distinct[T comparable](results []Result, field func(Result) T) (values []T) {
	for _, r := range results {
		if !slices.Contains(values, field(r)) {
			values = append(values, field(r))
		}
	}
	return values
}

func (r *Report) sizes() []uint64 {
	return distinct(r.Results, func(each Result) uint64 { return each.FileBytes })
}

func (r *Report) targets() []string {
	return distinct(r.Results, func(each Result) string { return each.Target })
}

func (r *Report) inLab() bool { return r.Results[0].RTT != nil }

// findBreakEven takes the last round trip at which write-back was not ahead, and the next, and interpolates.
func (r *Report) findBreakEven() {
	for _, size := range r.sizes() {
		var b BreakEven
		var lastRTT, lastGain float64
		for pair := range slices.Chunk(r.Select(func(each Result) bool { return each.FileBytes == size }), 2) {
			rtt, gain := *pair[0].RTT, pair[1].Seconds.Median()-pair[0].Seconds.Median()
			switch {
			case gain <= 0:
				b = BreakEven{size, rtt, Above}
			case b.Bound == "":
				b = BreakEven{size, rtt, Below}
			case b.Bound == Above:
				b = BreakEven{size, lastRTT + (rtt-lastRTT)*lastGain/(lastGain-gain), About}
			}
			lastRTT, lastGain = rtt, gain
		}
		r.BreakEven = append(r.BreakEven, b)
	}
}

func plural(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

// workload says in a phrase what was measured.
func (r *Report) workload() string {
	text := fmt.Sprintf("%s, stable writes of %s", plural(r.Writers, "writer"), Size(r.RequestBytes))
	if r.InFlight > 0 {
		text = fmt.Sprintf("%s, buffered writes of %s with %d in flight", plural(r.Writers, "writer"), Size(r.RequestBytes), r.InFlight)
	}
	if r.Megabits > 0 {
		text += fmt.Sprintf(", a link of %d Mbit/s", r.Megabits)
	}
	return text
}

// Rows returns the table, with its headings first.
func (r *Report) Rows() [][]string {
	rows := [][]string{{"File size", "Export", "Seconds", "MiB/s"}}
	if r.inLab() {
		rows[0] = []string{"Round trip", "File size", "Write-back", "Write-around", "Speed-up", "Then flushed in"}
		for pair := range slices.Chunk(r.Results, 2) {
			back, around := pair[0], pair[1]
			rows = append(rows, []string{
				rttText(*back.RTT), Size(back.FileBytes), back.Seconds.String(), around.Seconds.String(),
				Figure(around.Seconds.Median()/back.Seconds.Median()) + "x", Figure(back.FlushSeconds.Median()),
			})
		}
		return rows
	}
	for _, each := range r.Results {
		rate := float64(each.FileBytes) * float64(r.Writers) / (1 << 20) / each.Seconds.Median()
		rows = append(rows, []string{Size(each.FileBytes), each.Target, each.Seconds.String(), Figure(rate)})
	}
	return rows
}

// Table returns the report as text.
func (r *Report) Table() string {
	var out strings.Builder
	fmt.Fprintf(&out, "%s.\nSeconds from create until durable", r.workload())
	if r.Runs > 1 {
		fmt.Fprintf(&out, ": the median of %d runs (lowest-highest)", r.Runs)
	}
	out.WriteString(".\n\n")
	table := tabwriter.NewWriter(&out, 0, 0, 2, ' ', 0)
	for _, row := range r.Rows() {
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	if _ = table.Flush(); len(r.BreakEven) > 0 { // a Builder takes everything
		out.WriteString("\n")
	}
	for _, b := range r.BreakEven {
		fmt.Fprintf(&out, "For files of %s, %s.\n", Size(b.FileBytes), b)
	}
	return out.String()
}

// WriteJSON writes the report as one object on one line.
func (r *Report) WriteJSON(w io.Writer) error { return json.NewEncoder(w).Encode(r) }
