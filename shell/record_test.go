package shell

import (
	"crypto/rand"
	"io"
	"net/netip"
	"strings"
	"testing"

	"flexsh/commands"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
)

// applicant is a node that belongs to no cluster.
type applicant struct {
	hosting.Host
	secret string
}

func (applicant) Console() *controlplane.Client { return nil }

func (a applicant) Applicant() (model.Applicant, bool) {
	return model.Applicant{Addr: netip.MustParseAddr("127.0.0.1"), Secret: a.secret}, true
}

func (a applicant) session() commands.Session {
	return commands.NewConsole(hosting.Console{Host: a}, false)
}

func TestRecordingHoldsNoJoinSecretInAnyLayout(t *testing.T) {
	script, err := Text("", "cluster join-secret show\ncluster join-secret show -fields join-secret\nset -showseparator _\ncluster join-secret show -fields join-secret")
	if err != nil {
		t.Fatal(err)
	}
	var shown, recording strings.Builder
	node := applicant{secret: rand.Text()}
	err = (&Runner{Session: Record(node.session(), &recording), Output: &shown, Messages: &shown, Errors: &shown}).Run(t.Context(), script)
	if err != nil || strings.Count(shown.String(), node.secret) != 3 || strings.Contains(recording.String(), node.secret) {
		t.Fatalf("%v; it showed:\n%s\nand recorded:\n%s", err, &shown, &recording)
	}

	recorded, err := ReadTranscript("recording", strings.NewReader(recording.String()))
	if err != nil {
		t.Fatal(err)
	}
	var complaints strings.Builder
	if err := (&Replayer{Session: applicant{secret: rand.Text()}.session(), Out: io.Discard, Errors: &complaints, Compare: true}).Replay(t.Context(), recorded); err != nil {
		t.Errorf("with another secret the replay says:\n%s", &complaints)
	}
}
