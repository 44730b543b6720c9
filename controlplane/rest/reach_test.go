package rest_test

import (
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

func TestARequestReachesNoFurtherThanItSays(t *testing.T) {
	t.Parallel()
	_, w := solo(t)
	w.Run(`vserver create -vserver vs2
vserver export-policy rule create -vserver vs2 -policyname default -clientmatch 10.0.0.1 -rorule sys -rwrule never
vserver export-policy rule create -vserver vs2 -policyname default -clientmatch 192.0.2.1 -rorule sys -rwrule never
vserver export-policy rule create -vserver vs2 -policyname default -clientmatch 10.0.0.2 -rorule sys -rwrule never
volume flexcache create -vserver vs1 -volume cache1 -origin-volume vol1`)
	const policies = "protocols/nfs/export-policies"
	run := subtests(t, w)

	run("an SVM's header", func(_ *testing.T, w labtest.Web) {
		id := w.Get("svm/svms?name=vs2").At("records.0.uuid")
		for _, vs2 := range []labtest.Web{w.With("X-Dot-SVM-Name", "vs2"), w.With("X-Dot-SVM-UUID", id)} {
			vs2.Do("PATCH svm/svms?name=*", `{"comment": "mine"}`).Gives("num_records", "1")
			vs2.Try("POST svm/svms", `{"name": "vs3"}`).Fails(400, 3, "not within an SVM")
			vs2.Try("PATCH cluster", `{"contact": "x"}`).Fails(400, 3, "not within an SVM")
			vs2.Try("POST "+w.Find(policies+"?svm.name=vs1")+"/rules", `{"clients": [{"match": "10.0.0.3"}], "ro_rule": ["sys"], "rw_rule": ["sys"]}`).Fails(404, 4)
			vs2.Get("flexsh/relationships").Gives("num_records", "0")
			vs2.Get("storage/flexcache/connection-status").Gives("num_records", "0")
			vs2.Get("cluster")
		}
		w.With("X-Dot-SVM-Name", "vs1").Get("flexsh/relationships").Gives("num_records", "1")
		w.With("X-Dot-SVM-Name", "vs1").With("X-Dot-SVM-UUID", id).Send("GET storage/volumes").Fails(400, 2, "X-Dot-SVM-UUID")
	})
	run("export rules", func(_ *testing.T, w labtest.Web) {
		rules := w.Find(policies+"?svm.name=vs2") + "/rules"
		w.Try("PATCH "+rules+"?clients.match=10.*&new_index=2", `{"rw_rule": ["sys"]}`).Fails(400, 2, "one at a time")
		w.Try("DELETE "+policies+"/*/rules/1").Fails(400, 2, "names 2 records")
		w.Get("%s/*/rules?rw_rule=never", policies).Gives("records.*.index", "1 2 3")
	})
	run("what would be ignored", func(_ *testing.T, w labtest.Web) {
		w.Try("PATCH storage/volumes?snapshot_count=!5", `{"comment": "changed"}`).Fails(400, 3, "does not keep")
		w.Try("PATCH network/ip/interfaces?name=cluster1_icl01", `{"location": {"is_home": false}}`).Fails(400, 2, "location.node")
	})
	run("the passthrough", func(_ *testing.T, w labtest.Web) {
		w.Try("PATCH private/cli/volume?vserver=vs1&volume=*&max_records=1", `{"comment": "changed"}`).Fails(400, 2, "does not limit")
		w.Try("POST private/cli?vserver=vs2", `{"input": "volume modify -vserver vs1 -volume vol1 -comment changed"}`).Fails(400, 2, "vserver")
		w.Try("POST private/cli", `{"input": "volume offline -vserver vs1 -volume none; volume modify -vserver vs1 -volume vol1 -comment changed"}`).Is(404)
		w.Get("storage/volumes?comment=changed").Gives("num_records", "0")
	})
	run("a secret in the wrong field", func(t *testing.T, w labtest.Web) {
		w.Try("POST cluster/peers", `{"authentication.generate_passphrase": "secret-one"}`).Fails(400, 2, "true or false")
		if log := w.Run("security audit log show -application http -instance"); strings.Contains(log, "secret-one") {
			t.Errorf("the log holds the secret:\n%s", log)
		}
	})
}
