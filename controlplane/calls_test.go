package controlplane

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"flexsh/controlplane/internal/cause"
	"flexsh/controlplane/internal/rpc"
	"flexsh/controlplane/model"
	"flexsh/datapath"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/labnet"
)

// pathless is a data path in which no prepopulation finds its paths.
type pathless struct{ *datapath.Node }

func (pathless) CheckPrepopulate(context.Context, string, spec.Prepopulate) error {
	return spec.MissingPathsError("in any words")
}

func TestAMissingPathKeepsItsCauseBetweenNodes(t *testing.T) {
	dir := t.TempDir()
	must(t, Found(model.Founding{Name: "a", Nodes: []model.FoundingNode{{Name: "a-01", Addr: netip.MustParseAddr("127.0.1.1")}}}, []string{dir}))
	p, err := Open(Options{Dir: dir, Clock: new(clock.Clock), Network: labnet.New().Cluster("a"), Log: slog.New(slog.DiscardHandler)})
	must(t, err)
	data, err := datapath.Open(datapath.Options{Node: p.self.Name, Dir: t.TempDir(), Transport: p.DataTransport()})
	must(t, err)
	t.Cleanup(func() { must(t, p.Stop()); must(t, data.Close()); must(t, p.Close()) })
	must(t, p.Start(pathless{data}, nil))
	must(t, p.WaitReady(t.Context()))
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { p.nodeCalls.Serve(w, r, rpc.Caller{}, rpc.MaxBody) }))
	defer server.Close()

	_, err = doCheckPrepopulate.Call(t.Context(), rpc.Over(server.Client().Transport, server.Listener.Addr().String()), order{})
	if e := model.AsError(err); e == nil || *e != (model.Error{Kind: model.Invalid, Message: "in any words", Cause: string(cause.NoSuchPath)}) {
		t.Errorf("the other node got %#v", e)
	}
}

func TestAnAuditLogOfManyPagesIsShownWhole(t *testing.T) {
	const records = 600
	admin := newSite(t, labnet.New(), "a", 1).Console()
	for i := range records {
		admin.Audit(fmt.Sprint(i, strings.Repeat(" ", 4000)), nil)
	}
	all, _, err := admin.AuditLog(t.Context())
	if must(t, err); len(all) != records || strings.TrimSpace(all[records-1].Input) != fmt.Sprint(records-1) {
		t.Errorf("it shows %d records of %d, or in the wrong order", len(all), records)
	}
}
