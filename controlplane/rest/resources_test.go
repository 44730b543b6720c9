package rest_test

import (
	"fmt"
	"path"
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

func TestResources(t *testing.T) {
	t.Parallel()
	lab, w := solo(t)
	run, vol1 := subtests(t, w), w.Find("storage/volumes?name=vol1")

	run("cluster and aggregates", func(_ *testing.T, w labtest.Web) {
		w.Do("PATCH cluster", `{"location": "rack 4"}`)
		w.Get("cluster").Gives("location", "rack 4")
		w.Get("cluster/nodes?fields=*,cluster_interfaces").Has(`{"records": [{"name": "cluster1-01", "state": "up"}]}`)
		aggregate := w.Do("POST storage/aggregates", `{"name": "aggr2", "node": "cluster1-01", "block_storage.primary.disk_count": 5}`).Header.Get("Location")
		w.Get("%s", aggregate).Has(`{"state": "online", "volume_count": 0, "space": {"block_storage": {}}, "block_storage": {"primary": {"disk_count": 5}}}`)
		w.Try("DELETE storage/aggregates?name=aggr1").Fails(409, 8)
		w.Do("DELETE " + aggregate)
		w.Get("storage/aggregates").Gives("records.*.name", "aggr1")
	})
	run("SVMs", func(t *testing.T, w labtest.Web) {
		svm := w.Do("POST svm/svms", `{"name": "vs5", "language": "en_us.utf_8", "nfs": {"enabled": true, "allowed": true}, "comment": "c"}`).Header.Get("Location")
		w.Get("%s", svm).Has(`{"language": "en_us.utf_8", "nfs": {"enabled": true}, "comment": "c"}`)
		if shown := w.Run("vserver show -vserver vs5 -fields language"); !strings.Contains(shown, "en_US.UTF-8") {
			t.Errorf("the shell shows:\n%s", shown)
		}
		w.Do("PATCH "+svm, `{"name": "vs5", "state": "stopped", "nfs.enabled": false, "comment": ""}`)
		w.Get("%s", svm).Has(`{"state": "stopped", "nfs": {"enabled": false}, "comment": null}`)
		w.Try("PATCH "+svm, `{"name": "renamed"}`).Fails(400, 3)
		w.Try("POST svm/svms", `{"name": "vs5"}`).Fails(409, 1)
		w.Try("POST svm/svms", `{"name": "vs6", "aggregates": [{"name": "aggr1"}]}`).Fails(400, 3)
		w.Do("DELETE " + svm)
	})
	run("interfaces", func(_ *testing.T, w labtest.Web) {
		const all = "network/ip/interfaces"
		lif := w.Do("POST "+all, `{"name": "icl9", "ip": {"address": "127.0.1.9", "netmask": "24"}, "ipspace.name": "Default", "service_policy": "default-intercluster",
			"location": {"home_port": {"name": "e0c", "node": {"name": "cluster1-01"}}}}`).Header.Get("Location")
		w.Get("%s?name=*9&scope=cluster&ipspace.name=Default&fields=name,location,uuid,enabled,svm.name,ip,service_policy,dns_zone,subnet,state", all).Has(`{"records": [{
			"svm": null, "state": "up", "ip": {"netmask": "24"}, "location": {"is_home": true, "home_node": {"name": "cluster1-01"}, "port": {"name": "e0c"}}}]}`)
		w.Do("PATCH "+lif, `{"enabled": false, "ip.netmask": "255.255.0.0"}`)
		w.Get("%s", lif).Has(`{"enabled": false, "state": "down", "ip": {"address": "127.0.1.9", "netmask": "16"}, "services": ["intercluster_core"]}`)
		w.Do("POST "+all+"?return_records=true", `{"name": "data", "svm": "vs1", "ip.address": "127.0.1.10", "ip.netmask": 8}`).
			Has(`{"records": [{"scope": "svm", "service_policy": {"name": "default-data-files"}}]}`)
		for target, body := range map[string]string{
			"ip.address": `"ip.netmask": 24`, "ip.netmask": `"ip.address": "127.0.1.11", "ip.netmask": 33`,
			"service_policy.name": `"ip.address": "127.0.1.11", "ip.netmask": 24, "service_policy": "other"`,
		} {
			w.Try("POST "+all, `{"name": "bad", `, body, `}`).Fails(400, 2).Gives("error.target", target)
		}
		w.Do("DELETE " + lif)
		// Interfaces of different policies may share the node's own address.
		own := w.Get("private/cli/cluster?fields=cluster_ip").At("records.0.cluster_ip")
		for _, lif := range [][2]string{{"first", `"scope": "cluster"`}, {"second", `"svm": "vs1"`}} {
			w.Do("POST "+all+"?return_records=true", `{"name": "`, lif[0], `", "ip": {"address": "`, own, `", "netmask": 8}, `, lif[1], `}`).Gives("records.0.name", lif[0])
		}
		w.Get("network/fc/interfaces?name=x&svm.name=vs1&fields=name,location,uuid,enabled,svm.name,data_protocol").Gives("num_records", "0")
	})
	run("volumes", func(_ *testing.T, w labtest.Web) {
		v := w.Do("POST storage/volumes", `{"name": "g", "svm": "vs1", "style": "flexgroup", "aggregates": ["aggr1"], "nas": {"path": "/g", "unix_permissions": 750}}`).Header.Get("Location")
		w.Get("%s", v).Has(`{"style": "flexgroup", "size": %d, "nas": {"unix_permissions": 750}}`, 80<<20)
		w.Do("PATCH "+v, `{"name": "h", "size": "1GB", "nas.path": "/h"}`)
		w.Try("PATCH "+v, `{"nas.path": "/vol1"}`).Fails(400, 2, "is mounted there")
		w.Get("%s", v).Has(`{"name": "h", "space": {"size": %d}, "nas": {"path": "/h"}}`, 1<<30)
		w.Try("DELETE "+v).Fails(409, 524546)
		w.Do("PATCH "+v, `{"nas.path": ""}`)
		w.Do("DELETE " + v)
		w.Send("GET " + v).Is(404)
	})
	run("snapshots", func(_ *testing.T, w labtest.Web) {
		site := w.Site("vs1", "vol1")
		site.Put("/f", []byte("before"))
		snapshot := w.Do("POST "+vol1+"/snapshots", `{"name": "s1", "svm": {"name": "vs1"}, "comment": "c"}`).Header.Get("Location")
		site.Put("/f", []byte("after!"))
		w.Try("POST "+vol1+"/snapshots", `{"name": "s1"}`).Fails(409, 1)
		w.Do("POST "+vol1+"/snapshots", `{"name": "taken"}`)
		w.Try("PATCH "+snapshot, `{"name": "taken"}`).Is(400)
		w.Do("PATCH "+snapshot, `{"name": "s2", "snapmirror_label": "daily"}`)
		lab.Stop()
		lab.Resume()
		w.Get("%s/snapshots?name=s2&svm.name=vs1&fields=uuid,comment,expiry_time,volume,name,snapmirror_label", vol1).
			Has(`{"records": [{"uuid": %q, "comment": "c", "snapmirror_label": "daily", "volume": {"name": "vol1"}}]}`, path.Base(snapshot))
		site = w.Site("vs1", "vol1")
		site.Holds("/.snapshot/s2/f", []byte("before"))
		w.Do("PATCH "+vol1, `{"restore_to.snapshot.name": "s2"}`)
		site.Holds("/f", []byte("before"))
		w.Do("DELETE " + snapshot)
		w.Get("storage/volumes/*/snapshots").Gives("num_records", "0")
	})
	run("export policies", func(_ *testing.T, w labtest.Web) {
		const all, rule = "protocols/nfs/export-policies", `"clients": [{"match": "%s"}], "ro_rule": ["sys"], "rw_rule": ["never"]`
		w.Try("POST "+all, `{"name": "p", "svm": "vs1", "rules": [{`, fmt.Sprintf(rule, "a.example"), `}]}`).Fails(400, 2, "host names")
		policy := w.Do("POST "+all, `{"name": "p", "svm.name": "vs1", "rules": [{`, fmt.Sprintf(rule, "10.0.0.0/8"), `, "chown_mode": "restricted"}]}`).Header.Get("Location")
		w.Do("POST "+policy+"/rules?return_records=true", `{`, fmt.Sprintf(rule, "10.1.1.1"), `, "protocols": ["nfs3", "nfs4"], "anonymous_user": "7"}`).
			Has(`{"num_records": 1, "records": [{"index": 2, "anonymous_user": "7", "superuser": ["none"], "allow_suid": true}]}`)
		w.Get("%s/rules?protocols=nfs3,nfs4&clients.match=10.1.1.1&ro_rule=sys&fields=index,ntfs_unix_security,chown_mode,allow_device_creation", policy).Gives("records.*.index", "2")
		w.Do("PATCH "+policy+"/rules/2?new_index=1", `{"rw_rule": ["sys"]}`)
		w.Try("PATCH "+policy+"/rules/1", `{"rw_rule": ["krb5"]}`).Fails(400, 2, "any, none, never, sys")
		w.Get("%s", policy).Has(`{"rules": [{"index": 1, "clients": [{"match": "10.1.1.1"}], "rw_rule": ["sys"]}, {"index": 2, "protocols": ["any"]}]}`)
		w.Do("DELETE " + policy + "/rules/2")
		w.Send("GET "+policy+"/rules/2").Fails(404, 4, "entry doesn't exist")

		w.Do("PATCH "+vol1, `{"nas.export_policy.name": "p"}`)
		w.Try("PATCH "+policy, `{"name": "default", "rules": []}`).Fails(409, 1)
		w.Get("%s", policy).Has(`{"name": "p", "rules": [{}]}`)
		w.Do("PATCH "+policy, `{"name": "q", "rules": [{`, fmt.Sprintf(rule, "127.0.0.1"), `}]}`)
		w.Get("%s", vol1).Gives("nas.export_policy.name", "q")
		w.Site("vs1", "vol1").Holds("/f", []byte("before"))
		w.Try("DELETE "+policy).Fails(409, 8)
		w.Do("PATCH "+vol1, `{"nas.export_policy": "default"}`)
		w.Do("DELETE " + policy)
	})
	run("passthrough", func(t *testing.T, w labtest.Web) {
		const comment = `a "quoted"; volume delete * # | <b>`
		w.Do("POST private/cli/volume", fmt.Sprintf(`{"vserver": "vs1", "volume": "p1", "size": "30MB", "comment": %q}`, comment))
		w.Get("private/cli/volume?volume=p*").Has(`{"num_records": 1, "records": [{"vserver": "vs1", "volume": "p1", "size": null}]}`)
		w.Get("private/cli/vol/show?volume=p1&fields=size,comment,junction_path").Has(`{"records": [{"size": %d, "comment": %q, "junction_path": null}]}`, 30<<20, comment)
		w.Do("POST private/cli/volume/offline", `{"vserver": "vs1", "volume": "p1"}`).Gives("cli_output", "Volume \"vs1:p1\" is now offline.\n")
		// A query on a field that is also a parameter selects, and sets nothing.
		w.Do("PATCH private/cli/volume?vserver=vs1&state=offline", `{"comment": "idle"}`)
		w.Get("storage/volumes?comment=idle").Gives("records.*.name", "p1")
		w.Get("%s", vol1).Gives("state", "online")
		w.Try("DELETE private/cli/volume", `{"vserver": "vs1", "volume": "*"}`).Is(404)
		w.Do("DELETE private/cli/volume?vserver=vs1&volume=p1")
		w.Get("private/cli/volume?volume=p1").Has(`{"num_records": 0, "records": []}`)

		w.Get("private/cli/version").Gives("records.0.release", "9.17.1")
		w.Get("private/cli/volume/flexcache/config")
		w.Send("GET private/cli/volume/flexcache/config?privilege_level=admin").Fails(400, 2, "advanced")
		w.Send("GET private/cli/volume/offline?vserver=vs1&volume=vol1").Fails(400, 3, "POST")
		w.Send("GET private/cli/snapmirror").Fails(400, 3, "not supported")
		w.Send("GET private/cli/volume;exit").Fails(400, 2)
		w.Send("GET private/cli/volume?colour=red").Fails(400, 2, "-colour")
		w.Send("GET private/cli/lab/endpoint").Fails(400, 2, "console")
		if allow := w.Send("OPTIONS private/cli/volume").Header.Get("Allow"); !strings.Contains(allow, "PATCH") {
			t.Errorf("a command allows %q", allow)
		}
		if out := w.Do("POST private/cli", `{"input": "set advanced; volume show -volume vol1 -fields size"}`).At("output"); !strings.Contains(out, "vs1     vol1   1GB") {
			t.Errorf("the line printed:\n%s", out)
		}
		w.Do("POST private/cli", `{"input": "security login create u1 http password\nfirst-password\nfirst-password"}`)
		w.Try("POST private/cli", `{"input": "volume online -vserver vs1 -volume absent; vserver stop vs1"}`).Fails(404, 4)
		w.Get("svm/svms?state=running").Gives("records.*.name", "vs1")
		w.User, w.Password = "u1", "first-password"
		w.Get("cluster")
	})
}

// TestPeeringAndCaches meets each refusal that has a code of its own, on the way to a cache and back.
func TestPeeringAndCaches(t *testing.T) {
	t.Parallel()
	lab, origin, edge := pair(t)
	peer := func(addr, passphrase string) string {
		return fmt.Sprintf(`{"remote.ip_addresses": [%q], "authentication.passphrase": %q}`, addr, passphrase)
	}
	edge.Try("POST cluster/peers", peer("127.0.2.1", "long enough")).Fails(400, 4653058)
	edge.Try("POST cluster/peers", peer("127.0.1.1", "short")).Fails(400, 4653236)
	edge.Try("POST cluster/peers", peer("somewhere", "long enough")).Fails(400, 4653368)
	edge.Try("POST cluster/peers", `{"authentication.passphrase": "long enough"}`).Fails(400, 4656069)
	edge.Try("POST cluster/peers", `{}`).Fails(400, 4656077)
	edge.Try("POST cluster/peers", `{"authentication.generate_passphrase": true, "encryption.proposed": "none"}`).Fails(403, 6, "policy")
	offer := origin.Do("POST cluster/peers", `{"authentication": {"generate_passphrase": true, "expiry_time": "PT2H"}}`)
	origin.Do("PATCH "+offer.Header.Get("Location"), `{"authentication.expiry_time": "P2D"}`)
	edge.Try("POST cluster/peers", peer("127.0.1.1", "a wrong one")).Fails(403, 6, "wrong")
	lab.Exec("lab clock advance -by 3h")
	edge.Do("POST cluster/peers", peer("127.0.1.1", offer.At("records.0.authentication.passphrase")))
	edge.Try("POST cluster/peers", peer("127.0.1.1", "once again")).Fails(409, 4653075)

	cache := func(more string) labtest.Reply {
		t.Helper()
		return edge.Try("POST "+caches, `{"name": "c", "svm": "vs2", "origins": [{"svm": "vs1", "volume": "vol1"}]`, more, `}`)
	}
	svmPeer := func(more string) labtest.Reply {
		t.Helper()
		return edge.Try("POST svm/peers", `{"svm": "vs2", "applications": ["flexcache"], `, more, `}`)
	}
	cache("").Fails(400, 66846876)
	if failed := svmPeer(`"peer.svm": "absent"`).Fails(404, 26345580); strings.Contains(failed.Body, "entry doesn't exist") {
		t.Errorf("Ansible would take this for success: %s", failed.Body)
	}
	svmPeer(`"peer.svm": "vs1", "name": "vs2"`).Fails(409, 9896086)
	peering := svmPeer(`"peer.svm": "vs1"`).Is(201).Header.Get("Location")
	cache("").Fails(400, 66846735)
	edge.Try("PATCH "+peering, `{"state": "peered"}`).Fails(409, 26345576)
	origin.Try("PATCH "+peering, `{"state": "friendly"}`).Fails(400, 26345576)
	origin.Try("PATCH "+peering, `{}`).Fails(400, 26345577)
	origin.Do("PATCH "+peering, `{"state": "peered", "name": "edge", "applications": ["flexcache", "lun_copy"]}`)
	origin.Do("PATCH "+peering, `{"state": "suspended"}`)
	edge.Get("%s", peering).Has(`{"state": "suspended", "applications": ["flexcache", "lun_copy"]}`)
	origin.Do("PATCH "+peering, `{"state": "peered"}`)

	const permission = `{"cluster_peer": "cluster2", "svm": "*", "applications": ["flexcache"]}`
	permitted := origin.Do("POST svm/peer-permissions", permission).Header.Get("Location")
	origin.Try("POST svm/peer-permissions", permission).Fails(409, 9896057)
	origin.Do("PATCH "+permitted, `{"applications": ["snapmirror"]}`)
	origin.Get("%s", permitted).Has(`{"svm": {"name": "*"}, "applications": ["snapmirror"]}`)
	origin.Do("DELETE " + permitted)

	origin.Run("volume create -vserver vs1 -volume idle -state offline; volume create -vserver vs1 -volume mirror -type DP")
	of := func(volume string) string {
		return `{"name": "c", "svm": "vs2", "origins": [{"svm": "vs1", "volume": "` + volume + `"}]`
	}
	edge.Try("POST "+caches, `{"name": "c", "origins": [{"svm": "vs1", "volume": "vol1"}]}`).Fails(400, 66846870)
	edge.Try("POST "+caches, `{"name": "c", "svm": "vs2"}`).Fails(400, 66846870)
	edge.Try("POST "+caches, `{"name": "c", "svm": "vs2", "origins": [{}, {}]}`).Fails(400, 66846872)
	edge.Try("POST "+caches, `{"name": "c", "svm": {"name": "vs2", "uuid": "1"}, "origins": [{}]}`).Fails(400, 66846873)
	edge.Try("POST "+caches, strings.Replace(of("vol1"), "vs2", "absent", 1), "}").Fails(400, 66846876)
	edge.Try("POST "+caches, of("idle"), "}").Fails(409, 66846762)
	edge.Try("POST "+caches, of("mirror"), `, "writeback.enabled": true}`).Fails(400, 66846988)
	cache(`, "constituents_per_aggregate": 2`).Fails(400, 66846871)
	cache(`, "aggregates": ["absent"]`).Fails(404, 66846875)
	cache(`, "aggregates": ["aggr1"], "use_tiered_aggregate": true`).Fails(400, 66846915)
	cache(`, "path": "/"`).Fails(400, 917937)
	cache(`, "size": "1MB"`).Fails(400, 11)
	cache(`, "junction_path": "/c"`).Fails(400, 262179)
	cache(`, "dr_cache": true`).Fails(400, 3)
	cache(`, "origins.cluster.name": "cluster3"`).Fails(400, 66846876, "cluster1")
	c := cache(`, "path": "/c", "writeback.enabled": true, "relative_size": {"enabled": true, "percentage": 50}, "atime_scrub": {"enabled": false, "period": 30}`).Is(201).Header.Get("Location")
	edge.Get("%s", c).Has(`{"size": %d, "relative_size": {"enabled": true, "percentage": 50}, "atime_scrub": null}`, 512<<20)
	cache("").Fails(409, 66846768)
	edge.Try("POST "+caches, strings.Replace(of("vol1"), `"c"`, `"d"`, 1), `, "path": "/c/d"}`).Fails(400, 66846812)

	source := origin.Find("storage/flexcache/origins?flexcaches.volume.name=c")
	origin.Do("PATCH "+source, `{"block_level_invalidation": true, "global_file_locking_enabled": true}`)
	origin.Get("%s", source).Has(`{"name": "vol1", "block_level_invalidation": true, "flexcaches": [{"svm": {"name": "edge"}, "cluster": {"name": "cluster2"}}]}`)
	edge.Get("%s", c).Has(`{"global_file_locking_enabled": true}`)
	origin.Try("PATCH storage/flexcache/origins/absent", `{}`).Fails(404, 66847020)
	edge.Get("%s", edge.Find("storage/flexcache/connection-status")).
		Has(`{"node": "cluster2-01", "svm": "vs2", "volume": "c", "remote_volume": "vol1", "remote_endpoint": "origin", "conn_state": "connected"}`)
	edge.Get(`storage/volumes?statistics.flexcache_raw.timestamp=!"-"&fields=statistics.flexcache_raw`).
		Has(`{"records": [{"name": "c", "statistics": {"flexcache_raw": {"status": "ok", "client_requested_blocks": 0, "cache_miss_blocks": 0}}}]}`)

	volume := "storage/volumes/" + path.Base(c)
	edge.Get("%s", volume).Has(`{"flexcache_endpoint_type": "cache", "statistics": null}`)
	edge.Try("PATCH "+caches+"/absent", `{}`).Fails(404, 66846922)
	edge.Try("PATCH "+c, `{"prepopulate.dir_paths": []}`).Fails(400, 66846921)
	edge.Try("PATCH "+c, `{"prepopulate.dir_paths": ["/absent"]}`).Fails(400, 66846943)
	// At this rate the file takes over ten minutes.
	origin.Site("vs1", "vol1").Put("/large", labtest.Data(1, 16<<20))
	lab.Exec("lab link modify -cluster cluster1 -peer cluster2 -bandwidth 200Kbps")
	job := edge.Send("PATCH "+c+"?return_timeout=1", `{"prepopulate.dir_paths": ["/"]}`).Is(202).At("job._links.self.href")
	edge.Get("%s", job).Has(`{"state": "running", "end_time": null}`)
	edge.Try("PATCH "+c, `{"prepopulate.dir_paths": ["/"]}`).Fails(409, 66846947)
	edge.Do("PATCH " + job + "?action=cancel")
	edge.Get("%s", job).Gives("state", "failure")
	lab.Exec("lab link modify -cluster cluster1 -peer cluster2 -bandwidth 10Gbps")
	edge.Try("DELETE "+c).Fails(409, 66846980)
	edge.Do("PATCH "+c, `{"writeback.enabled": false, "relative_size": {"enabled": false, "percentage": 50}}`)
	edge.Try("DELETE "+c).Fails(409, 524546)
	edge.Try("DELETE "+caches+"/"+path.Base(edge.Find("storage/volumes?name=vs2_root"))).Fails(404, 66846879)
	edge.Try("DELETE "+peering).Fails(409, 9896077)
	edge.Do("PATCH "+volume, `{"state": "offline"}`)
	edge.Try("PATCH "+c, `{"prepopulate.dir_paths": ["/"]}`).Fails(409, 66846924)
	edge.Do("PATCH "+volume, `{"state": "online", "nas.path": ""}`)
	edge.Do("DELETE " + c)
	edge.Try("DELETE svm/svms?name=vs2").Fails(409, 9895956)
	edge.Try("DELETE cluster/peers?name=cluster1").Fails(409, 4653079)
}
