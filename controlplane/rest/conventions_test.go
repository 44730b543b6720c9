package rest_test

import (
	"fmt"
	"net/http"
	"os"
	"strings"
	"testing"

	"flexsh/controlplane/rest"
	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

const caches = "storage/flexcache/flexcaches"

// solo starts a lab of one node, cluster1, with vs1 and its 1GB vol1.
func solo(t *testing.T) (*labtest.Lab, labtest.Web) {
	t.Helper()
	lab := labtest.Start(t, "empty")
	lab.Exec("lab cluster create -cluster cluster1")
	w := lab.On("cluster1").Web()
	w.Run(`vserver create -vserver vs1
vserver nfs create -vserver vs1
vserver export-policy rule create -vserver vs1 -policyname default -clientmatch 127.0.0.0/8 -rorule sys -rwrule sys -superuser sys
volume create -vserver vs1 -volume vol1 -size 1GB -junction-path /vol1 -unix-permissions 0777`)
	return lab, w
}

// pair is solo with cluster2 and its vs2 beside it, not peered.
func pair(t *testing.T) (lab *labtest.Lab, origin, edge labtest.Web) {
	t.Helper()
	lab, origin = solo(t)
	lab.Exec("lab cluster create -cluster cluster2")
	edge = lab.On("cluster2").Web()
	edge.Run("vserver create -vserver vs2")
	return lab, origin, edge
}

// subtests runs each of some tests in turn, on one lab.
func subtests(t *testing.T, w labtest.Web) func(string, func(*testing.T, labtest.Web)) {
	return func(name string, test func(*testing.T, labtest.Web)) {
		t.Run(name, func(t *testing.T) { test(t, w.In(t)) })
	}
}

func TestReading(t *testing.T) {
	t.Parallel()
	_, w := solo(t)
	for i, name := range []string{"a", "b", "c", "d"} {
		w.Run(`volume create -vserver vs1 -volume %s -size %dMB -comment "%s"`, name, 400-100*(i/2*2), []string{"x y", "", "x*y", ""}[i])
	}
	run := subtests(t, w)

	run("fields", func(_ *testing.T, w labtest.Web) {
		w.Get("storage/volumes?name=a").Has(`{"num_records": 1, "records": [{"name": "a", "size": null, "svm": null}]}`)
		w.Get("storage/volumes?name=a&fields=").Has(`{"records": [{"name": "a", "size": null}]}`)
		w.Get("storage/volumes?name=a&fields=svm.name,space.size,").Has(`{"records": [{"name": "a", "svm": {"name": "vs1", "uuid": null}, "space": {"size": 419430400, "used": null}}]}`)
		w.Get("storage/volumes?name=a&fields=nas&fields=state").Has(`{"records": [{"state": "online", "nas": {"path": null, "unix_permissions": 755, "export_policy": {"name": "default"}}}]}`)
		w.Get("storage/volumes?name=b&fields=*,!size").Has(`{"records": [{"style": "flexvol", "size": null, "comment": null, "qos": null}]}`)
		w.Get("%s", w.Find("storage/volumes?name=a")).Has(`{"name": "a", "comment": "x y", "records": null}`)
		w.Get("storage/volumes?name=a&fields=snaplock,tiering.object_tags,files.maximum").Has(`{"records": [{"name": "a", "snaplock": null, "tiering": null, "files": null}]}`)
		w.Send("GET storage/volumes?fields=colour").Fails(400, 262179).Gives("error.target", "colour")
		w.Get("storage/volumes?name=a&fields=colour,size&ignore_unknown_fields=true").Gives("records.0.size", "419430400")
		w.Get("cluster?fields=version").Has(`{"name": "cluster1", "version": {"generation": 9, "major": 17, "minor": 1}}`)
	})
	run("filters", func(_ *testing.T, w labtest.Web) {
		for query, want := range map[string]string{
			"name=a|c": "a c", "name=v*": "vol1 vs1_root", "name=!v*": "a b c d", "name=b..c": "b c", "name=*o*t": "vs1_root",
			"size=>200MB": "a b vol1", "size=>=200MB&size=<1GB": "a b c d", "space.size=<=209715200": "c d vs1_root", "size=1GB": "vol1",
			"comment=null": "b d vol1 vs1_root", "comment=!null": "a c", `comment=!"-"`: "a c", "comment=x*y": "a c", `comment="x*y"`: "c",
			"aggregates.name=aggr1&is_svm_root=True": "vs1_root", "svm=vs1&nas.path=/vol1": "vol1", "name=nothing": "",
			"is_constituent=false&name=a": "a", "is_constituent=true": "", "space.used=<1GB&name=a": "a",
		} {
			w.Get("storage/volumes?%s", query).Gives("records.*.name", want).Has(`{"num_records": %d}`, len(strings.Fields(want)))
		}
		w.Get("storage/volumes?name=nothing").Has(`{"records": []}`)
		w.Send("GET storage/volumes?size=big").Fails(400, 2).Gives("error.target", "size")
		w.Send("GET "+caches+"?origin.cluster.name=x").Fails(400, 262179).Gives("error.target", "origin.cluster.name")
		w.Send("GET storage/volumes?name=%zz").Fails(400, 2)
		w.Send("GET storage/volumes?name="+strings.Repeat("a|", 1001)).Fails(400, 2, "1000")
		w.With("X-Dot-SVM-Name", "other").Get("storage/volumes").Gives("num_records", "0")
	})
	run("order and pages", func(t *testing.T, w labtest.Web) {
		w.Get("storage/volumes?order_by=size desc,name desc").Gives("records.*.name", "vol1 b a d c vs1_root")
		w.Get("storage/volumes?return_records=false").Has(`{"num_records": 6, "records": null}`)
		w.Send("GET storage/volumes?order_by=size up").Fails(400, 2)
		w.Send("GET storage/volumes?max_records=0").Fails(400, 2)
		for order, want := range map[string]string{"": "a b|c d|vol1 vs1_root", "comment desc": "c a|b d|vol1 vs1_root", "size": "vs1_root c|d a|b vol1"} {
			var pages []string
			// Ansible puts the link after /api/, which doubles the slash.
			for next := "storage/volumes?max_records=2&order_by=" + order; next != ""; {
				page := w.Get("/api/%s", next)
				pages, next = append(pages, page.At("records.*.name")), strings.TrimPrefix(page.At("_links.next.href"), "/api")
			}
			if got := strings.Join(pages, "|"); got != want {
				t.Errorf("ordered by %q the pages are %q, want %q", order, got, want)
			}
		}
		next := w.Get("storage/volumes?max_records=2").At("_links.next.href")
		w.Do("DELETE storage/volumes?name=a")
		w.Get("%s", next).Gives("records.*.name", "c d")
	})
	run("links and paths", func(t *testing.T, w labtest.Web) {
		hal := w.Get("protocols/nfs/export-policies/?name=default").Gives("_links.self.href", "/api/protocols/nfs/export-policies?name=default")
		plain := w.With("Accept", "application/json").Get("storage/volumes?max_records=1").Has(`{"_links": {"self": null, "next": {}}, "records": [{"_links": null}]}`)
		if hal.Header.Get("Content-Type") != "application/hal+json" || plain.Header.Get("Content-Type") != "application/json" {
			t.Errorf("the types are %v and %v", hal.Header, plain.Header)
		}
		w.Send("GET storage/volumes/nothing").Fails(404, 4, "entry doesn't exist")
		w.Send("GET storage/volumes/nothing/snapshots").Fails(404, 4, "entry doesn't exist")
		w.Send("GET storage/luns").Fails(404, 3)
		w.Send("PUT storage/volumes").Fails(405, 3)
		if allow := w.Send("OPTIONS cluster/nodes").Is(200).Header.Get("Allow"); allow != "GET, HEAD, OPTIONS" {
			t.Errorf("nodes allow %q", allow)
		}
	})
}

func TestWriting(t *testing.T) {
	t.Parallel()
	_, w := solo(t)
	run, vol1 := subtests(t, w), w.Find("storage/volumes?name=vol1")

	run("jobs", func(t *testing.T, w labtest.Web) {
		job := w.Send("POST storage/volumes", `{"name": "later", "svm": "vs1"}`).Is(http.StatusAccepted).Has(`{"records": null}`).At("job.uuid")
		testutil.Eventually(t, "the job ends", func() bool {
			return w.Get("cluster/jobs/%s", job).Holds(`{"state": "success", "code": 0, "error": null}`)
		})
		made := w.Try("POST storage/volumes?return_records=true", `{"name": "now", "svm": "vs1"}`).Is(http.StatusCreated).
			Has(`{"job": {}, "num_records": 1, "records": [{"name": "now", "state": "online"}]}`)
		w.Get("%s", made.Header.Get("Location")).Gives("name", "now")
		// A change that is over at once has a job too, where ONTAP has one.
		job = w.Send("PATCH "+vol1, `{"comment": "c"}`).Is(http.StatusAccepted).At("job._links.self.href")
		w.Get("%s", job).Gives("state", "success")
		w.Send("POST network/ipspaces", `{"name": "ip1"}`).Is(http.StatusCreated).Has(`{"job": null}`)

		failing := `{"name": "c", "svm": "vs1", "origins": [{"svm": "vs1", "volume": "absent"}]}`
		job = w.Send("POST "+caches, failing).Is(http.StatusAccepted).At("job.uuid")
		testutil.Eventually(t, "the job fails", func() bool {
			return w.Get("cluster/jobs/%s", job).Holds(`{"state": "failure", "code": 66846767, "error": {"code": "66846767"}}`)
		})
		w.Try("POST "+caches, failing).Fails(404, 66846767, `"absent"`).Has(`{"job": {}}`)
		w.Send("PATCH cluster/jobs/"+job+"?action=cancel").Fails(409, 8, "ended already")
	})
	run("sloppy bodies", func(_ *testing.T, w labtest.Web) {
		for i, body := range []string{
			`"svm.name": "vs1", "aggregates": [{"name": "aggr1"}], "size": "30MB", "nas": {"export_policy.name": "default", "uid": "7"}`,
			`"svm": "vs1", "aggregates.name": ["aggr1"], "space.size": 31457280, "nas.uid": 7, "comment": null, "guarantee": {}`,
			`"svm": {"uuid": "` + w.Get("svm/svms").At("records.0.uuid") + `", "_links": {"self": {"href": "x"}}}, "aggregates": "aggr1", "size": "31457280", "nas.uid": 7, "type": "RW"`,
		} {
			w.Do("POST storage/volumes?return_records=true", fmt.Sprintf(`{"name": "s%d", %s}`, i, body)).
				Has(`{"records": [{"size": 31457280, "style": "flexvol", "type": "rw", "nas": {"uid": 7}, "aggregates": [{"name": "aggr1"}]}]}`)
		}
		w.With("X-Dot-SVM-Name", "vs1").Do("POST storage/volumes?return_records=true", `{"name": "tunnelled"}`).Gives("records.0.svm.name", "vs1")
	})
	run("fields that flexsh lacks", func(_ *testing.T, w labtest.Web) {
		w.Do("PATCH "+vol1, `{"tiering.policy": "none", "encryption": {"enabled": false}, "_tags": [], "guarantee.type": "none", "nas.unix_permissions": "777", "style": "flexvol"}`)
		for target, body := range map[string]string{
			"tiering.policy": `{"tiering.policy": "auto"}`, "encryption.enabled": `{"encryption": {"enabled": true}}`, "_tags": `{"_tags": ["a:b"]}`,
			"files.maximum": `{"files.maximum": 5}`, "nas.unix_permissions": `{"nas.unix_permissions": 700}`, "aggregates.name": `{"aggregates": [{"name": "aggr2"}]}`,
		} {
			w.Try("PATCH "+vol1, body).Fails(400, 3).Gives("error.target", target)
		}
	})
	run("bad bodies change nothing", func(_ *testing.T, w labtest.Web) {
		w.Try("PATCH "+vol1, `{"comment": "changed", "colour": "red"}`).Fails(400, 262179).Gives("error.target", "colour")
		w.Try("PATCH "+vol1+"?colour=red", `{"comment": "changed"}`).Fails(400, 262179)
		w.Try("DELETE "+vol1, `{"force": true}`).Fails(400, 262179)
		for _, body := range []string{
			`[]`, `{"comment": "changed"`, `{"comment": "changed"} {}`, `{"comment": ["changed"]}`, `{"size": -1}`, `{"size": 0}`, `{"size": 1e400}`, `{"nas": "x"}`,
			`{"state": "restricted"}`, `{"nas.path": "/a", "nas": {"path": "/b"}}`, `{"size": "1GB", "space.size": "2GB"}`, `{"_tags": [[]]}`,
			strings.Repeat(`{"a":`, 5000) + "1" + strings.Repeat("}", 5000), strings.Repeat(`{"a":[`, 3000) + strings.Repeat("]}", 3000),
		} {
			w.Try("PATCH "+vol1, body).Fails(400, 2)
		}
		w.Send("PATCH "+vol1, `{"comment": "`, strings.Repeat("x", 1<<20), `"}`).Fails(413, 2, "1MB")
		w.Get("%s", vol1).Has(`{"comment": "c", "size": 1073741824, "nas": {"path": "/vol1"}}`)
	})
	run("by query", func(_ *testing.T, w labtest.Web) {
		w.Try("DELETE storage/volumes").Fails(400, 2, "query")
		w.Do("PATCH storage/volumes?name=s0|s1", `{"state": "offline"}`).Has(`{"num_records": 2, "jobs": [{}, {}]}`)
		w.Do("DELETE storage/volumes?state=offline").Gives("num_records", "2")
		w.Get("storage/volumes?name=s*").Gives("records.*.name", "s2")
	})
	run("audit", func(t *testing.T, w labtest.Web) {
		w.Try("POST cluster/peers?passphrase=secret-one", `{"authentication": {"pasphrase": "secret-two"}, "x": [{"password": "secret-three"}]}`).Is(400)
		w.Try("POST private/cli/cluster/peer", `{"passphrase": "secret-four; x", "peer_addrs": "127.0.1.1"}`).Is(400)
		log := w.Run("security audit log show -application http -instance")
		for _, want := range []string{`"comment": "c"}`, "POST /api/cluster/peers", "cluster peer create", "Unexpected argument"} {
			if !strings.Contains(log, want) || strings.Contains(log, "secret-") {
				t.Fatalf("the log should hold %q and no secret:\n%s", want, log)
			}
		}
		for request, status := range map[string]int{"DELETE storage/qtrees": 404, "DELETE cluster": 405, "POST private/cli/no/such": 400, "POST private/cli": 400} {
			w.Send(request+"?password=secret-five", `{"input": "secret-six"}`).Is(status)
			w.Get("security/audit/messages?input=%s&fields=*", strings.Replace(request, " ", "+/api/", 1)).
				Has(`{"records": [{"user": "admin", "state": "error", "message": "The request was refused with status %d."}]}`, status)
		}
		w.Send("GET storage/luns").Is(404)
		w.Get("security/audit/messages?input=*luns*").Gives("num_records", "0")
		w.Get("security/audit/messages?input=*ip1*&fields=*").Has(`{"records": [{"user": "admin", "application": "http", "state": "success"}]}`)
	})
}

func TestEveryResourceIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../docs/rest.md")
	for _, path := range rest.RecordPaths() {
		if err != nil || !strings.Contains(string(page), "| `"+collectionOf(path)+"` |") {
			t.Errorf("docs/rest.md has no row for %s (%v)", collectionOf(path), err)
		}
	}
}

func collectionOf(recordPath string) string {
	for strings.HasSuffix(recordPath, "}") {
		recordPath = recordPath[:strings.LastIndexByte(recordPath, '/')]
	}
	return recordPath
}
