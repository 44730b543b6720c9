package rest_test

import (
	"encoding/json"
	"fmt"
	"path"
	"testing"

	"flexsh/internal/labtest"
)

// decode reads a reply as Terraform's provider does, which fails on a value of another type.
func decode[T any](t *testing.T, r labtest.Reply) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.Body), &value); err != nil {
		t.Fatalf("%v in:\n%s", err, r.Body)
	}
	return value
}

type name struct{ Name, UUID string }

// TestTerraform makes the requests of the provider's cluster_peer, svm_peer and flexcache resources: apply, refresh, destroy.
func TestTerraform(t *testing.T) {
	t.Parallel()
	_, origin, edge := pair(t)
	edge.Get("cluster?fields=name,version").Has(`{"name": "cluster2", "version": {"generation": 9}}`)

	const creating = "?return_records=true&return_timeout=60"
	offer := edge.Send("POST cluster/peers"+creating,
		`{"remote": {"ip_addresses": ["127.0.1.1"]}, "authentication": {"generate_passphrase": true}, "peer_applications": ["flexcache"]}`).Is(201)
	taken := origin.Send("POST cluster/peers"+creating, fmt.Sprintf(
		`{"remote": {"ip_addresses": ["127.0.2.1"]}, "authentication": {"passphrase": %q, "generate_passphrase": false}, "peer_applications": ["flexcache"]}`,
		offer.At("records.0.authentication.passphrase"))).Is(201)
	peer := edge.Get("cluster/peers/%s?fields=name,uuid,remote,status,peer_applications,encryption,ip_address,ipspace", offer.At("records.0.uuid")).Has(`{
		"name": "cluster1", "remote": {"name": "cluster1", "ip_addresses": ["127.0.1.1"]}, "status": {"state": "available"}, "peer_applications": ["flexcache"],
		"encryption": {"proposed": "tls_psk", "state": "tls_psk"}, "ip_address": "127.0.2.1", "ipspace": {"name": "Default"}, "authentication": null}`)
	edge.Get("cluster/peers/%s?fields=**", peer.At("uuid")).Has(`{"authentication": {"state": "ok", "passphrase": null}}`)

	asked := edge.Send("POST svm/peers"+creating,
		`{"svm": {"name": "vs2"}, "peer": {"svm": {"name": "vs1"}, "cluster": {"name": "cluster1"}}, "applications": ["flexcache"]}`).Is(201)
	job := decode[struct {
		State string
		Code  int
	}](t, edge.Get("cluster/jobs/%s", asked.At("job.uuid")))
	if job.State != "success" || job.Code != 0 {
		t.Fatalf("the job is %+v", job)
	}
	peering := "svm/peers/" + asked.At("records.0.uuid")
	origin.Get("%s", peering).Gives("state", "pending")
	origin.Do("PATCH "+peering, `{"state": "peered"}`)
	edge.Get("%s", peering).Has(`{"state": "peered", "name": "vs1", "svm": {"name": "vs2"}, "peer": {"svm": {"name": "vs1"}, "cluster": {"name": "cluster1"}}, "applications": ["flexcache"]}`)

	const common = `"svm": {"name": "vs2"}, "origins": [{"volume": {"name": "vol1"}, "svm": {"name": "vs1"}}], "dr_cache": false, "global_file_locking_enabled": false`
	edge.Do("POST "+caches, `{"name": "auto", "use_tiered_aggregate": false, `, common, `}`)
	edge.Do("POST "+caches, `{"name": "placed", "aggregates": [{"name": "aggr1"}], "size": 419430400, "path": "/placed", "guarantee": {"type": "none"}, `, common, `}`)
	for cache, want := range map[string]string{
		"auto": `"size": 1073741824, "path": null, "constituents_per_aggregate": 1`, "placed": `"size": 419430400, "path": "/placed", "constituents_per_aggregate": 4`,
	} {
		read := edge.Get("%s?name=%s&svm.name=vs2&fields=size,path,origins,guarantee.type,constituents_per_aggregate,dr_cache,global_file_locking_enabled,use_tiered_aggregate,aggregates", caches, cache).
			Has(`{"records": [{%s, "dr_cache": false, "guarantee": {"type": "none"}, "aggregates": [{"name": "aggr1"}],
				"origins": [{"volume": {"name": "vol1"}, "svm": {"name": "vs1"}, "cluster": {"name": "cluster1"}}]}]}`, want)
		record := decode[struct {
			Records []struct {
				UUID    string
				Size    int64
				Origins []struct{ Volume, SVM name }
			}
		}](t, read).Records[0]
		origin.Get("storage/volumes/%s", record.Origins[0].Volume.UUID).Has(`{"flexcache_endpoint_type": "origin", "svm": {"uuid": %q}}`, record.Origins[0].SVM.UUID)
		edge.Do("PATCH storage/volumes/"+record.UUID, `{"nas": {"path": ""}, "state": "offline"}`)
		// It never polls a DELETE, and goes straight on to what the cache used.
		edge.Send("DELETE " + caches + "/" + record.UUID + "?return_timeout=60").Is(200)
	}
	edge.Send("DELETE " + peering + "?return_timeout=60").Is(200)
	edge.Send("DELETE cluster/peers/" + peer.At("uuid") + "?return_timeout=60").Is(200)
	origin.Send("DELETE cluster/peers/" + taken.At("records.0.uuid") + "?return_timeout=60").Is(200)
	for _, side := range []labtest.Web{origin, edge} {
		for _, collection := range []string{"cluster/peers", "svm/peers", caches, "storage/flexcache/origins"} {
			side.Get("%s", collection).Gives("num_records", "0")
		}
	}
}

// TestNewerAnsible makes the requests of the collection's 23.6 modules. The older one runs for real in the interop tests.
func TestNewerAnsible(t *testing.T) {
	t.Parallel()
	_, origin, edge := pair(t)
	edge.Get("cluster?fields=version").Has(`{"version": {"generation": 9, "major": 17, "minor": 1}}`)

	const svm = "svm/svms?name=vs9&fields=subtype,aggregates,language,snapshot_policy,ipspace,comment,nfs,cifs,fcp,iscsi,nvme,state,max_volumes,ndmp," +
		"s3,anti_ransomware_default_volume_state,auto_enable_analytics,auto_enable_activity_tracking,storage"
	edge.Get(svm).Gives("num_records", "0")
	edge.Do("POST svm/svms", `{"name": "vs9"}`)
	edge.Get(svm).Has(`{"records": [{"aggregates": [], "ipspace": {"name": "Default"}, "snapshot_policy": {"name": "none"}, "state": "running", "language": "c.utf_8"}]}`)

	const volume = "storage/volumes?name=vol9&svm.name=vs1&fields=uuid,style,type,state,comment,snaplock,snapshot_policy,aggregates.name,aggregates.uuid," +
		"nas.path,nas.export_policy.name,nas.security_style,nas.uid,nas.gid,nas.unix_permissions,space.size,space.snapshot.reserve_percent,space.logical_space.enforcement," +
		"space.logical_space.reporting,encryption.enabled,tiering.policy,qos.policy.name,guarantee.type,efficiency.compression,files.maximum,tiering.object_tags,"
	origin.Do("POST storage/volumes", `{"name": "vol9", "svm.name": "vs1", "aggregates": [{"name": "aggr1"}], "size": 10737418240, "nas.path": "/vol9", "state": "online", "type": "rw"}`)
	origin.Get(volume).Has(`{"records": [{"space": {"size": 10737418240}, "nas": {"path": "/vol9"}, "type": "rw", "state": "online", "aggregates": [{"name": "aggr1"}]}]}`)

	edge.Get("cluster/peers?fields=remote,name").Gives("num_records", "0")
	offer := edge.Do("POST cluster/peers", `{"authentication.generate_passphrase": true, "remote.ip_addresses": ["127.0.1.1"], "encryption.proposed": "tls_psk"}`)
	edge.Get("cluster/peers?fields=remote,name,status").Has(`{"records": [{"remote": {"name": %q, "ip_addresses": ["127.0.1.1"]}, "status": {"state": "pending"}}]}`, offer.At("records.0.name"))
	origin.Do("POST cluster/peers", fmt.Sprintf(`{"authentication.passphrase": %q, "remote.ip_addresses": ["127.0.2.1"], "encryption.proposed": "tls_psk"}`, offer.At("records.0.authentication.passphrase")))
	origin.Get("cluster/peers?fields=remote,name").Has(`{"records": [{"remote": {"name": "cluster2", "ip_addresses": ["127.0.2.1"]}}]}`)

	const peerFields = "&fields=name,svm.name,peer.svm.name,state,uuid"
	edge.Get("svm/peers?svm.name=vs9&peer.svm.name=vs1&peer.cluster.name=cluster1"+peerFields).Gives("num_records", "0")
	id := edge.Do("POST svm/peers?return_records=true", `{"svm.name": "vs9", "peer.svm.name": "vs1", "peer.cluster.name": "cluster1", "applications": ["flexcache"]}`).At("records.0.uuid")
	origin.Get("svm/peers?svm.name=vs1&peer.svm.name=vs9&uuid=%s"+peerFields, id).Has(`{"records": [{"state": "pending", "name": "vs9"}]}`)
	origin.Do("PATCH svm/peers/"+id, `{"state": "peered"}`)
	origin.Do("PATCH svm/peers/"+id, `{"state": "peered"}`) // as after a permission has accepted it

	const lookup = caches + "?name=c9&svm.name=vs9&origins.cluster.name=cluster1&fields=svm,name,uuid,path,writeback,"
	edge.Get(lookup).Gives("num_records", "0")
	origin.Site("vs1", "vol1").Put("/f", labtest.Data(1, 10000))
	edge.Do("POST "+caches, `{"name": "c9", "svm.name": "vs9", "origins": [{"volume": {"name": "vol1"}, "svm": {"name": "vs1"}}], "path": "/c9", "size": 1073741824,
		"aggregates": [{"name": "aggr1"}], "constituents_per_aggregate": 1, "writeback": {"enabled": true}, "prepopulate": {"dir_paths": ["/"], "recurse": true}}`)
	cache := edge.Get(lookup).Has(`{"records": [{"path": "/c9", "writeback": {"enabled": true}}]}`).At("records.0._links.self.href")
	if got := labtest.Show[map[string]any](edge.Shell, "volume flexcache statistics show")[0]["blocks-retrieved"]; got != 3.0 {
		t.Errorf("prepopulation retrieved %v blocks, want 3", got)
	}
	edge.Do("PATCH "+cache, `{"writeback": {"enabled": false}, "prepopulate": {"dir_paths": ["/f"]}}`)
	edge.Get(lookup).Has(`{"records": [{"writeback": {"enabled": false}}]}`)

	page := edge.Get("private/cli/volume?vserver=vs9&fields=junction_path&max_records=1").Has(`{"records": [{"volume": "c9", "junction_path": "/c9"}]}`)
	edge.Get("%s", page.At("_links.next.href")).Has(`{"records": [{"volume": "vs9_root"}], "_links": {"next": null}}`)

	edge.Do("PATCH storage/volumes/"+path.Base(cache), `{"nas": {"path": ""}}`)
	edge.Do("PATCH storage/volumes/"+path.Base(cache), `{"state": "offline"}`)
	edge.Do("DELETE " + cache)
	edge.Do("DELETE svm/peers/" + id)
	edge.Do("DELETE " + edge.Find("svm/svms?name=vs9"))
	origin.Get("svm/peers").Gives("num_records", "0")
}
