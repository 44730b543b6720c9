package rest_test

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"flexsh/controlplane/rest"
	"flexsh/internal/labtest"
)

// collections returns the path of every collection, with "*" for its parent.
func collections() (paths []string) {
	for _, path := range rest.RecordPaths() {
		paths = append(paths, regexp.MustCompile(`\{.*\}`).ReplaceAllString(collectionOf(path), "*"))
	}
	return paths
}

// changes is a valid change of every kind, in the lab of TestAccess. None is within vs2.
var changes = [][2]string{
	{"PATCH cluster", `{"contact": "x"}`},
	{"POST cluster/peers", `{"authentication.generate_passphrase": true}`},
	{"POST svm/svms", `{"name": "vs3"}`},
	{"POST svm/peers", `{"svm": "vs1", "peer.svm": "vs2", "applications": ["flexcache"]}`},
	{"POST svm/peer-permissions", `{"svm": "vs1", "cluster_peer": "x", "applications": ["flexcache"]}`},
	{"POST network/ipspaces", `{"name": "ip1"}`},
	{"POST network/ip/interfaces", `{"name": "l", "ip": {"address": "127.0.1.9", "netmask": 24}}`},
	{"POST storage/aggregates", `{"name": "aggr2"}`},
	{"POST storage/volumes", `{"name": "v", "svm": "vs1"}`},
	{"POST protocols/nfs/export-policies", `{"name": "p", "svm": "vs1"}`},
	{"POST security/certificates", `{"public_certificate": "x", "private_key": "y"}`},
	{"POST private/cli/volume", `{"vserver": "vs1", "volume": "v"}`},
	{"POST private/cli/security/certificate/create", `{}`},
	{"POST private/cli/security/login/lock", `{"username": "admin"}`},
	{"POST private/cli", `{"input": "set diagnostic; volume offline -vserver vs1 -volume vol1"}`},
	{"PATCH private/cli/vserver?vserver=vs1", `{"comment": "x"}`},
}

func TestAccess(t *testing.T) {
	t.Parallel()
	lab, w := solo(t)
	w.Run(`vserver create -vserver vs2; volume create -vserver vs2 -volume own
volume flexcache create -vserver vs1 -volume cache1 -origin-volume vol1 -is-writeback-enabled true
volume snapshot create -vserver vs1 -volume vol1 -snapshot snap1
network interface create -vserver vs1 -lif lif1 -address 127.0.1.5 -netmask-length 8 -home-node cluster1-01
cluster peer create -generate-passphrase`)
	run, vol1 := subtests(t, w), w.Find("storage/volumes?name=vol1")
	configuration := func() (all string) {
		for _, path := range collections() {
			if !regexp.MustCompile(`audit|events|nodes|aggregates|relationships|connection|volumes$`).MatchString(path) {
				all += w.Get("%s?fields=*", path).Body
			}
		}
		return all + w.Get("storage/volumes?fields=state,size,comment,nas").Body
	}

	run("strangers", func(t *testing.T, w labtest.Web) {
		w.User = ""
		paths := append(collections(), "private/cli", "private/cli/volume", "flexsh/session", "nothing", "/metrics", "/nothing", "/api", "//api//cluster/", "/health/x", "/login/../api/cluster")
		_ = fs.WalkDir(os.DirFS("internal/console/files"), "app", func(path string, _ fs.DirEntry, _ error) error {
			paths = append(paths, "/"+path, "/login/../"+path, "/login/..%2F"+path)
			return nil
		})
		for _, path := range paths {
			for _, method := range map[bool][]string{false: {"GET", "POST", "PATCH", "DELETE", "OPTIONS"}, true: {"GET"}}[strings.HasPrefix(path, "/app") || strings.HasPrefix(path, "/login")] {
				w.Send(method + " " + path).Is(map[bool]int{false: 401, true: 404}[strings.HasPrefix(path, "/login")])
			}
		}
		if challenge := w.Send("GET cluster").Fails(401, 6).Header.Get("WWW-Authenticate"); !strings.HasPrefix(challenge, "Basic") {
			t.Errorf("the challenge is %q", challenge)
		}
		w.Get("/health").Has(`{"status": "ok"}`)
		page := w.Get("/")
		if policy := page.Header.Get("Content-Security-Policy"); !strings.Contains(page.Body, `type="password"`) || strings.Contains(page.Body, "cluster1") ||
			!strings.Contains(policy, "default-src 'none'") || strings.Contains(policy, "unsafe") {
			t.Errorf("the login page has the policy %q and reads:\n%s", policy, page.Body)
		}
	})
	run("passwords", func(_ *testing.T, w labtest.Web) {
		w.Run("security login create sshonly ssh password\n%s\n%[1]s", labtest.WebPassword)
		other := w
		other.User = "sshonly"
		other.Send("GET cluster").Is(401)

		user := w.As("changing", "")
		user.Get("cluster")
		w.Run("security login lock changing")
		user.Send("GET cluster").Is(401)
		w.Run("security login unlock changing")
		user.Get("cluster")
		w.Run("security login password changing\nanother-password\nanother-password")
		user.Send("GET cluster").Is(401)

		// A password that was right a moment ago is no way round the throttle.
		right, wrong := w.As("forgetful", ""), w
		right.Get("cluster")
		wrong.User, wrong.Password = "forgetful", "a-wrong-one"
		for range 5 {
			wrong.Send("GET cluster").Fails(401, 6, "wrong")
		}
		right.Send("GET cluster").Fails(401, 6, "too many")
		lab.Exec("lab clock advance -by 31s")
		right.Get("cluster")
	})
	run("sessions", func(t *testing.T, w labtest.Web) {
		open := func(user labtest.Web) (files, console labtest.Web) {
			opened := user.Send("POST flexsh/session").Is(201)
			cookie, err := http.ParseSetCookie(opened.Header.Get("Set-Cookie"))
			if err != nil || !cookie.Secure || !cookie.HttpOnly || cookie.SameSite != http.SameSiteStrictMode {
				t.Fatalf("the cookie is %v (%v)", cookie, err)
			}
			files = user.With("Cookie", cookie.Name+"="+cookie.Value)
			files.User = ""
			return files, files.With("X-Flexsh-Token", opened.At("token"))
		}
		user := w.As("browser", "")
		files, console := open(user)
		files.Get("/app/main.js")
		files.Send("GET cluster").Is(401)
		files.With("X-Flexsh-Token", "another").Send("GET cluster").Is(401)
		console.With("Cookie", "").Send("GET cluster").Is(401)
		console.Send("POST flexsh/session").Is(401)
		console.Get("flexsh/session").Has(`{"user": "browser", "role": "admin", "token": null}`)

		// Another port of the same host is another site, whatever credentials the browser has.
		for _, client := range []labtest.Web{console, user} {
			client.With("Sec-Fetch-Site", "same-site").Try("PATCH cluster", `{"contact": "x"}`).Fails(403, 6, "another site")
			client.With("Origin", "https://127.0.0.1:1").Try("PATCH cluster", `{"contact": "x"}`).Fails(403, 6, "another site")
		}
		console.With("Sec-Fetch-Site", "same-origin").Do("PATCH cluster", `{"contact": "us"}`)
		console.Send("DELETE flexsh/session").Is(200)
		console.Send("GET cluster").Is(401)

		_, oldest := open(user)
		for range 64 {
			_, console = open(user)
		}
		oldest.Send("GET cluster").Is(401)
		console.Get("cluster")
		w.Run("security login modify browser http password -role readonly")
		console.Send("GET cluster").Is(401)
	})
	run("readonly", func(t *testing.T, w labtest.Web) {
		reader, before := w.As("reader", "-role readonly"), configuration()
		for _, change := range changes {
			reader.Try(change[0], change[1]).Fails(403, 6)
		}
		reader.Try("POST "+caches, `{"name": "c", "svm": "vs1", "origins": [{"svm": "vs1", "volume": "vol1"}]}`).Fails(403, 6)
		reader.Try("POST "+vol1+"/snapshots", `{"name": "s"}`).Fails(403, 6)
		for _, path := range collections() {
			for href := range strings.FieldsSeq(reader.Get("%s?max_records=3", path).At("records.*._links.self.href")) {
				for _, method := range []string{"PATCH", "DELETE"} {
					// A job needs an action, and then says that it has ended.
					if reply := reader.Try(method + " " + href); reply.Status != 403 && reply.Status != 405 && path != "cluster/jobs" {
						t.Errorf("%s %s answers %d: %s", method, href, reply.Status, reply.Body)
					}
				}
			}
		}
		if after := configuration(); after != before {
			t.Errorf("the configuration was:\n%s\nand is:\n%s", before, after)
		}
	})
	run("vsadmin", func(t *testing.T, w labtest.Web) {
		tenant, before := w.As("tenant", "-vserver vs2"), configuration()
		for _, change := range changes {
			tenant.Try(change[0], change[1]).Fails(403, 6)
		}
		for _, request := range []string{"GET " + vol1, "PATCH " + vol1, "DELETE " + vol1, "GET " + vol1 + "/snapshots", "POST " + vol1 + "/snapshots"} {
			tenant.Try(request).Fails(404, 4)
		}
		tenant.Do("DELETE storage/volumes?svm.name=vs1").Gives("num_records", "0")
		if after := configuration(); after != before {
			t.Errorf("the configuration was:\n%s\nand is:\n%s", before, after)
		}
		seen := tenant.Get("/metrics").Body + tenant.Do("POST private/cli", `{"input": "vserver show; volume show; job show; security login show"}`).Body
		for _, path := range append(collections(), "private/cli/volume", "private/cli/vserver", "private/cli/volume/snapshot", "private/cli/network/interface", "private/cli/security/audit/log") {
			if reply := tenant.Send("GET " + path + "?fields=**"); reply.Status != 403 {
				seen += reply.Is(200).Body
			}
		}
		if other := regexp.MustCompile(`.*\b(vs1|vol1|cache1|snap1|lif1|Clus_\w+|reader)\b.*`).FindString(seen); other != "" || !strings.Contains(seen, `volume="own"`) {
			t.Errorf("a vsadmin of vs2 should see its own and no more, but sees %q", other)
		}
		tenant.Do("POST storage/volumes?return_records=true", `{"name": "second", "aggregates": ["aggr1"]}`).Gives("records.0.svm.name", "vs2")
		tenant.Do("PATCH storage/volumes?name=second", `{"comment": "mine"}`)
	})
}

// issue returns a certificate for 127.0.0.1 and its key, as PEM.
func issue(t *testing.T, name string, expires time.Time) (certificate, key string) {
	t.Helper()
	private, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{Subject: pkix.Name{CommonName: name}, DNSNames: []string{name}, NotBefore: time.Now().Add(-2 * time.Hour), NotAfter: expires}
	der, signErr := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	keyDER, err := x509.MarshalECPrivateKey(private)
	if signErr != nil || err != nil {
		t.Fatal(signErr, err)
	}
	return string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: der})), string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: keyDER}))
}

func TestCertificate(t *testing.T) {
	t.Parallel()
	lab, w := solo(t)
	// verifies checks the endpoint as a client that trusts one certificate does.
	verifies := func(certificate string, names ...string) {
		t.Helper()
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM([]byte(certificate))
		for _, name := range names {
			conn, err := tls.Dial("tcp", w.Addr, &tls.Config{RootCAs: roots, ServerName: name})
			lab.OK(err)
			conn.Close()
		}
	}
	present := func() string { return w.Web().Get("security/certificates?fields=*").At("records.0.public_certificate") }
	verifies(present(), "127.0.0.1", "localhost", "cluster1")

	w.Run("network interface create -vserver cluster1 -lif mgmt -service-policy default-management -address 127.0.1.8 -netmask-length 8 -home-node cluster1-01")
	w.Run("security certificate create -common-name storage.example -dns-name other.example -expire-days 30")
	verifies(present(), "storage.example", "other.example", "127.0.1.8")
	w.Refuses("cannot name a server", `security certificate create -common-name "a b"`)

	own, ownKey := issue(t, "own.example", time.Now().Add(time.Hour))
	old, oldKey := issue(t, "old.example", time.Now().Add(-time.Hour))
	w.Refuses("cannot be used together", "security certificate install\n%s%s", own, oldKey)
	w.Refuses("valid only from", "security certificate install\n%s%s", old, oldKey)
	w.Refuses("not a certificate", "security certificate install\n%s", ownKey)
	w.Refuses("the key last", "security certificate install\n%s", own)
	w.Run("security certificate install -type server -vserver cluster1\n%s%s", own, ownKey)
	verifies(own, "own.example")

	last, lastKey := issue(t, "last.example", time.Now().Add(time.Hour))
	w.Web().Do("POST security/certificates?return_records=true", fmt.Sprintf(`{"type": "server", "public_certificate": %q, "private_key": %q}`, last, lastKey)).
		Has(`{"records": [{"common_name": "last.example", "private_key": null}]}`)
	lab.Stop()
	lab.OK(filepath.WalkDir(lab.Dir, func(path string, d fs.DirEntry, err error) error {
		if err != nil || !d.Type().IsRegular() {
			return err
		}
		content, err := os.ReadFile(path)
		for _, key := range []string{ownKey, lastKey} {
			if strings.Contains(string(content), strings.Split(key, "\n")[1]) || strings.Contains(string(content), base64.StdEncoding.EncodeToString([]byte(key))[:90]) {
				t.Errorf("%s holds a key in the clear", path)
			}
		}
		if info, _ := d.Info(); d.Name() == "identity.json" && info.Mode().Perm() != 0o600 {
			t.Errorf("%s, which unseals the key, has the mode %v", path, info.Mode())
		}
		return err
	}))
	lab.Resume()
	verifies(last, "last.example")
}
