//go:build interop

package interop

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flexsh/internal/labtest"
)

func TestAnsible(t *testing.T) {
	lab := labtest.Spawn(t, "docs")
	origin, edge, home := lab.On("cluster01").Web(), lab.On("cluster02").Web(), t.TempDir()
	_, originPort, _ := net.SplitHostPort(origin.Addr)
	_, edgePort, _ := net.SplitHostPort(edge.Addr)
	play := func(book, changed string, variables ...string) {
		t.Helper()
		cmd := exec.CommandContext(lab.Ctx, "ansible-playbook", "-i", "localhost,", book, "-e", strings.Join(append(variables,
			"origin_host=127.0.0.1 origin_svm=vs1 origin_ic=192.140.112.103,192.140.112.104 origin_port="+originPort,
			"cache_host=localhost cache_svm=vs2 cache_ic=192.140.112.101,192.140.112.102 cache_port="+edgePort,
			"username=admin password="+labtest.WebPassword), " "))
		cmd.Env = append(os.Environ(), "HOME="+home, "LC_ALL=C.UTF-8", "ANSIBLE_PIPELINING=1", "ANSIBLE_LOCAL_TEMP="+home, "ANSIBLE_REMOTE_TEMP="+home, "no_proxy=*")
		out, err := cmd.CombinedOutput()
		if err != nil || !regexp.MustCompile(`changed=`+changed+`\s+unreachable=0\s+failed=0`).Match(out) {
			t.Fatalf("%s should make %s changes: %v\n%s", book, changed, err, out)
		}
	}

	const setup, teardown = "../../docs/examples/flexcache.yml", "../../docs/examples/flexcache-teardown.yml"
	play(setup, "4", "writeback=true")
	play(setup, "0", "writeback=true")
	shellShows(t, edge, "volume flexcache config show -fields is-writeback-enabled", "vol1_cache true")
	data := labtest.Data(1, 1<<20)
	edge.Site("vs2", "vol1_cache").Put("/f", data)
	shellShows(t, edge, "volume flexcache dirty show -fields dirty-bytes", "/f 1MB")

	// The playbook itself asserts that its tasks change something the first time and nothing the second.
	play("testdata/modules.yml", `\d+`)

	play(teardown, "4")
	origin.Site("vs1", "vol1").Holds("/f", data)
	for _, side := range []labtest.Web{origin, edge} {
		for _, show := range []string{"volume flexcache show", "volume flexcache origin show-caches", "vserver peer show", "cluster peer show"} {
			shellShows(t, side, show, "empty")
		}
	}
}

func TestCurlAndPromtool(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	run := func(input string, args ...string) string {
		t.Helper()
		cmd := exec.CommandContext(lab.Ctx, args[0], args[1:]...)
		cmd.Stdin = strings.NewReader(input)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%q: %v\n%s", args, err, out)
		}
		return string(out)
	}
	for _, cluster := range []string{"cluster1", "cluster2"} {
		w, trusted := lab.On(cluster).Web(), filepath.Join(t.TempDir(), "cluster.pem")
		lab.OK(os.WriteFile(trusted, []byte(w.Get("security/certificates?fields=public_certificate").At("records.0.public_certificate")), 0o600))
		scraped := run("", "curl", "-sSf", "--noproxy", "*", "--cacert", trusted, "-u", w.User+":"+w.Password, "https://"+w.Addr+"/metrics")
		if run(scraped, "promtool", "check", "metrics"); !strings.Contains(scraped, "_link_up{") {
			t.Errorf("the scrape holds no link:\n%s", scraped)
		}
	}
	run("", "promtool", "test", "rules", "testdata/alerts_test.yml")
}
