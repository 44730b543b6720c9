package bench

import (
	"bytes"
	"context"
	"encoding/xml"
	"errors"
	"io"
	"strings"
	"sync"
	"testing"
)

func TestFiguresHaveThreeDigits(t *testing.T) {
	for x, want := range map[float64]string{0: "0", 0.0012345: "0.00123", 0.9996: "1.00", 27.46: "27.5", 99.96: "100", 12345.6: "12346"} {
		if got := Figure(x); got != want {
			t.Errorf("%v is written %s, want %s", x, got, want)
		}
	}
	if got := (Sample{4, 1, 2, 9}).String(); got != "3.00 (1.00-9.00)" {
		t.Errorf("got %s", got)
	}
}

// reportOf has one size, for which write-back always takes a second, and write-around the seconds given at 0, 2, 4... ms.
func reportOf(around ...float64) *Report {
	r := &Report{RequestBytes: 256 << 10, Writers: 1, Runs: 3}
	for i, seconds := range around {
		rtt := new(float64(2 * i))
		r.Results = append(r.Results,
			Result{Target: WriteBack, RTT: rtt, FileBytes: 10 << 20, Seconds: Sample{1, 0.5, 1.5}, FlushSeconds: Sample{0.25}},
			Result{Target: WriteAround, RTT: rtt, FileBytes: 10 << 20, Seconds: Sample{seconds}})
	}
	r.findBreakEven()
	return r
}

func TestBreakEvenIsTheLastCrossing(t *testing.T) {
	for want, r := range map[string]*Report{
		"write-back is faster even with no delay":                           reportOf(2, 3),
		"write-back is faster from about 0.500 ms":                          reportOf(0.5, 2.5, 9),
		"write-back is faster from about 3.00 ms":                           reportOf(2, 0.5, 1.5),
		"write-back is not faster at 2 ms, the longest round trip measured": reportOf(2, 1),
	} {
		if got := r.BreakEven[0].String(); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestTableAndJSON(t *testing.T) {
	const table = `1 writer, stable writes of 256 KiB.
Seconds from create until durable: the median of 3 runs (lowest-highest).

Round trip  File size  Write-back         Write-around  Speed-up  Then flushed in
0 ms        10 MiB     1.00 (0.500-1.50)  0.500         0.500x    0.250
2 ms        10 MiB     1.00 (0.500-1.50)  2.50          2.50x     0.250

For files of 10 MiB, write-back is faster from about 0.500 ms.
`
	if got := reportOf(0.5, 2.5).Table(); got != table {
		t.Errorf("got:\n%s", got)
	}
	const object = `{"request-bytes":262144,"writers":1,"buffered":0,"runs":3,"results":[` +
		`{"target":"write-back","rtt-ms":0,"file-bytes":10485760,"seconds":[1,0.5,1.5],"flush-seconds":[0.25],"median-seconds":1},` +
		`{"target":"write-around","rtt-ms":0,"file-bytes":10485760,"seconds":[2],"median-seconds":2}],` +
		`"break-even":[{"file-bytes":10485760,"rtt-ms":0,"bound":"below"}]}` + "\n"
	var got strings.Builder
	if err := reportOf(2).WriteJSON(&got); err != nil || got.String() != object {
		t.Errorf("got %s (%v)", &got, err)
	}
}

// drawn parses a plot, and returns its text and how many it has of each element.
func drawn(t *testing.T, svg string) (text string, elements map[string]int) {
	t.Helper()
	if strings.Contains(svg, "NaN") || strings.Contains(svg, "Inf") || strings.Contains(svg, "%!") {
		t.Errorf("a number is missing in:\n%s", svg)
	}
	elements = map[string]int{}
	for d := xml.NewDecoder(strings.NewReader(svg)); ; {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return text, elements
		} else if err != nil {
			t.Fatal(err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			elements[token.Name.Local]++
		case xml.CharData:
			text += string(token)
		}
	}
}

func TestPlotMarksTheBreakEven(t *testing.T) {
	svg := reportOf(0.5, 2.5, 9).SVG()
	text, elements := drawn(t, svg)
	if elements["polyline"] != 4 || elements["circle"] != 8 || !strings.Contains(svg, `class="break-even"`) ||
		!strings.Contains(text, "at a round trip of 4 ms") || !strings.Contains(text, "from about 0.500 ms") {
		t.Errorf("got %v and %s", elements, text)
	}
}

func TestAnExportsNameStaysTextInThePlot(t *testing.T) {
	const name = `host/</text><script>&"`
	text, elements := drawn(t, (&Report{Results: []Result{{Target: name, FileBytes: 1, Seconds: Sample{1}}}}).SVG())
	if elements["script"] > 0 || elements["circle"] != 1 || !strings.Contains(text, name) {
		t.Errorf("got %v and %s", elements, text)
	}
}

func TestParseExport(t *testing.T) {
	for text, want := range map[string]Export{
		"nfs://filer/vol/a%20b":          {Host: "filer", Path: "/vol/a b", PortmapPort: 111},
		"nfs://[::1]:2050/":              {Host: "::1", Path: "/", Port: 2050, MountPort: 2050, PortmapPort: 111},
		"nfs://filer:2049/v?mountport=9": {Host: "filer", Path: "/v", Port: 2049, MountPort: 9, PortmapPort: 111},
	} {
		if got, err := ParseExport(text); err != nil || got != want {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "filer:/v", "smb://filer/v", "nfs://filer", "nfs:///v", "nfs://filer:0/v", "nfs://filer:70000/v", "nfs://me@filer/v", "nfs://filer/v?version=4", "nfs://filer/v?mountport=9&x=1"} {
		if got, err := ParseExport(text); err == nil {
			t.Errorf("%q was read as %+v", text, got)
		}
	}
}

type memoryFile struct {
	sync.Mutex
	data []byte
}

func (f *memoryFile) WriteAt(_ context.Context, data []byte, offset uint64) error {
	f.Lock()
	defer f.Unlock()
	copy(f.data[offset:], data)
	return nil
}

func (*memoryFile) Close(context.Context) error { return nil }

func TestOnlyWhatWasWrittenPassesTheComparison(t *testing.T) {
	w := Workload{FileBytes: 23456, RequestBytes: 5000, InFlight: 3}
	f := &memoryFile{data: make([]byte, w.FileBytes)}
	if err := w.Prepare("a").Fill(t.Context(), f); err != nil {
		t.Fatal(err)
	}
	compare := func(name string, parts ...[]byte) error {
		_, err := (&comparison{Workload: w, contents: newContents(name, w.RequestBytes)}).Write(bytes.Join(parts, nil))
		return err
	}
	if err := compare("a", f.data); err != nil {
		t.Error(err)
	}
	if compare("b", f.data) == nil || compare("a", f.data, []byte{0}) == nil || compare("a", f.data[5000:10000]) == nil {
		t.Error("another file, a longer one, or a misplaced request passed")
	}
}
