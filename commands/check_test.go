package commands

import (
	"strings"
	"testing"
	"unicode"
)

// The lines are of the kinds that ONTAP's guides print.
func TestCheckTellsATypoFromWhatIsNotSupported(t *testing.T) {
	for want, lines := range map[string][]string{
		"": {
			"volume create -vserver svm.example.org -volume home -aggregate aggr7 -size 2t -junction-path /a/home",
			"vol create -volume fg -aggr-list a,b -aggr-list-multiplier 2 -size 100TB", "volume size -vserver s -volume v -3TB",
			"snapshot show -vserver s -volume v -snapshot hourly*", "net int show -fields home-node, curr-node", "set -unit KB",
			"network interface create -vserver c -lif ic1 -role intercluster -home-node c-01 -home-port e0d -address 192.0.2.9 -netmask 255.255.255.0",
			"cluster peer create -generate-passphrase -offer-expiration 3days -initial-allowed-vserver-peers *",
			"storage aggregate show -state !online", "event log show -message-name flexcache.*", "volume show -fields ?",
			"c1::*> flexcache config show", "c1::volume> show",
		},
		"not supported": {
			"lun show -vserver s", "volume move start -vserver s -volume v", "volume modify -volume v -tiering-policy all",
			"volume show -fields size,is-encrypted", "volume create v a -security-style mixed", "statistics start -object disk",
			"security login create u ssh domain", "security login create u ssh password -role storage_team",
		},
		"Did you mean": {"vsrver show", "volume craete", "network interface modify -lif l -homenode n", "volume show -fields sise", "set advnaced"},
	} {
		for _, line := range lines {
			got := strings.Join(Check([]string{line})[0], "\n")
			if !strings.Contains(got, want) || want == "" && got != "" || want == "Did you mean" && strings.Contains(got, "not supported") {
				t.Errorf("%s\n got %q, want %q", line, got, want)
			}
		}
	}
}

// FuzzCheck has the real command table read any line.
func FuzzCheck(f *testing.F) {
	for _, line := range []string{
		"c::volume*> modify {-size >1g} -comment \"\x1b[2J\"", "set diag; lab link modify a b -bandwidth 1Gbps -rtt 5ms; up", "\x1b?", "man vol; qos p create -max-throughput 5iops,1MB/s",
		"vol create a b 1g -unix-permissions ---rwx------ -security-style \x07", "cluster peer create -offer-expiration P1DT2H",
	} {
		f.Add(line)
	}
	f.Fuzz(func(t *testing.T, line string) {
		CanBeSecret(line)
		newSession(nil, false).Complete(line, 80)
		for _, mistake := range Check([]string{line})[0] {
			if mistake == "" || strings.ContainsFunc(mistake, unicode.IsControl) {
				t.Errorf("a mistake is reported as %q", mistake)
			}
		}
	})
}
