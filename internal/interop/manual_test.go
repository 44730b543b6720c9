//go:build interop

package interop

import (
	"crypto/rand"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

var (
	hostRow     = regexp.MustCompile("(?m)^\\| (`.*`) \\| (\\d+\\.\\d+\\.\\d+)(\\.[., \\d]+) \\|")
	consoleText = regexp.MustCompile("(?s)```console\n(.*?)```")
	promptLine  = regexp.MustCompile(`^(?:(\w+)# |\w*::\*?> )(.*)`)
	shownSecret = regexp.MustCompile(`(?:Join Secret|Passphrase): (\S+)`)
)

// typed is a line of the manual: at a host's shell, or else at the console that was last opened.
type typed struct {
	host, line, whole string
	output            []string
}

// readManual returns the addresses of a page's hosts, and what is typed at them.
func readManual(t *testing.T, page string) (hosts map[string]string, steps []*typed) {
	text, err := os.ReadFile(filepath.Join("..", "..", "docs", page))
	if err != nil {
		t.Fatal(err)
	}
	hosts = map[string]string{}
	for _, row := range hostRow.FindAllStringSubmatch(string(text), -1) {
		for i, name := range strings.Split(row[1], ", ") {
			hosts[strings.Trim(name, "`")] = row[2] + strings.Split(row[3], ", ")[i]
		}
	}
	for _, block := range consoleText.FindAllStringSubmatch(string(text), -1) {
		for line := range strings.SplitSeq(strings.TrimSpace(block[1]), "\n") {
			if m := promptLine.FindStringSubmatch(line); m != nil {
				steps = append(steps, &typed{host: m[1], line: m[2], whole: line})
			} else {
				steps[len(steps)-1].output = append(steps[len(steps)-1].output, line)
			}
		}
	}
	return hosts, steps
}

// reader follows the manual, with this run's secrets in place of the printed ones.
type reader struct {
	*network
	secrets  []string
	password string
}

func (r *reader) shows(step *typed, got string) {
	r.Helper()
	want := strings.Join(step.output, "\n")
	if printed, real := shownSecret.FindStringSubmatch(want), shownSecret.FindStringSubmatch(got); printed != nil && real != nil {
		r.secrets = append(r.secrets, printed[1], real[1])
	}
	want, _, _ = strings.Cut(strings.NewReplacer(r.secrets...).Replace(want), "...")
	if !strings.Contains(strings.Join(strings.Fields(got), " "), strings.Join(strings.Fields(want), " ")) {
		r.Fatalf("%s\nprinted:\n%s\nand the manual has:\n%s", step.whole, got, want)
	}
}

// follow types every line.
func (r *reader) follow(steps []*typed) {
	var at *host
	var opened string
	for i := 0; i < len(steps); i++ {
		step := steps[i]
		if step.host != "" {
			at = r.hosts[step.host]
		}
		switch line, background := strings.CutSuffix(step.line, " &"); {
		case background:
			at.daemonLine = line
			at.start()
		case step.host == "":
			input := strings.NewReplacer(r.secrets...).Replace(step.whole) + "\n"
			if len(step.output) > 0 && strings.HasSuffix(step.output[0], "password:") {
				input += strings.Repeat(r.password+"\n", len(step.output))
			}
			r.shows(step, at.must(input, opened))
		case at.name != clientHost:
			opened = line
		default:
			all := &typed{}
			for ; i < len(steps) && steps[i].host == step.host; i++ {
				all.whole, all.output = all.whole+steps[i].line+"\n", append(all.output, steps[i].output...)
			}
			i--
			r.shows(all, r.client(at.addr, all.whole))
		}
	}
}

// clientServices are what a Linux host with NFS installed has running.
const clientServices = `set -e
mount -t tmpfs tmpfs /var/lib
mkdir -p /var/lib/nfs/sm /var/lib/nfs/sm.bak /run/rpcbind
rpcbind
rpc.statd --no-notify
`

// client runs a script under a kernel that is plugged in at a site.
func (n *network) client(addr netip.Addr, script string) string {
	n.Helper()
	path := filepath.Join(n.TempDir(), "script")
	if err := os.WriteFile(path, []byte(clientServices+script), 0o600); err != nil {
		n.Fatal(err)
	}
	bridge, router := siteOf(addr)
	cmd := exec.Command("./kernel-client", path)
	cmd.Env = append(os.Environ(), fmt.Sprintf("KC_LAN=%s %s/24 %s", bridge, addr, router))
	out, err := cmd.CombinedOutput()
	if err != nil {
		n.Fatalf("%s%s%v", script, out, err)
	}
	return string(out)
}

// deploy follows the deployment page word for word.
func deploy(t *testing.T) *reader {
	hosts, steps := readManual(t, "deployment.md")
	r := &reader{network: newNetwork(t, hosts), password: rand.Text() + "a1"}
	r.follow(steps)
	return r
}
