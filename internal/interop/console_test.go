//go:build interop

package interop

import (
	"os"
	"strings"
	"testing"
	"time"

	"flexsh/internal/labtest"
	"flexsh/internal/testutil"
)

func (b *browser) logIn(w labtest.Web) {
	b.t.Helper()
	b.open("https://" + w.Addr + "/")
	b.fill("User name", w.User)
	b.fill("Password", w.Password+keyEnter)
	b.shows(`//aside[.//strong=%q][.//strong=%q]`, w.Cluster, w.User)
}

// shellShows checks that a command prints some words together.
func shellShows(t *testing.T, w labtest.Web, command, want string) {
	t.Helper()
	if out := w.Run("%s", command); !strings.Contains(strings.Join(strings.Fields(out), " "), want) {
		t.Fatalf("%s should show %q:\n%s", command, want, out)
	}
}

// markup would set the page's title if it were ever read as HTML.
const markup = `<img src=x onerror=document.title='run'><b>bold`

func (b *browser) tookNoMarkup() {
	b.t.Helper()
	if evaluate[bool](b, `document.title === 'run' || document.querySelector('main img, main b') !== null`) {
		b.t.Error("text was read as markup")
	}
}

func TestConsoleProcedures(t *testing.T) {
	lab := labtest.Spawn(t, "docs")
	origin, edge, b := lab.On("cluster01").Web(), lab.On("cluster02").Web(), startBrowser(t)
	at := func(w labtest.Web, page string) {
		t.Helper()
		b.open("https://" + w.Addr + "/")
		b.click(page)
	}

	b.open("https://" + edge.Addr + "/")
	b.fill("User name", "admin")
	b.fill("Password", "a-wrong-one"+keyEnter)
	b.shows(`//*[@role="alert"][contains(., "wrong")]`)
	b.screenshot("login")
	b.logIn(edge)
	b.shows(`//h2[.="There is no cache yet"]`)
	b.screenshot("welcome")
	b.logIn(origin) // the two sessions share the host's cookies

	// Each cluster is left without intercluster interfaces, and gets them from the console.
	for _, side := range []struct {
		w           labtest.Web
		first, next string
	}{{origin, "192.140.112.103", "192.140.112.104"}, {edge, "192.140.112.101", "192.140.112.102"}} {
		side.w.Run("network interface delete -vserver %s -lif *", side.w.Cluster)
		at(side.w, "Intercluster")
		b.click("Add network interfaces")
		b.fill("IP address on "+side.w.Cluster+"-01", side.first)
		b.fill("IP address on "+side.w.Cluster+"-02", side.first)
		b.click("Save")
		b.blames("IP address on "+side.w.Cluster+"-02", "belongs to LIF")
		b.screenshot("add-interfaces")
		b.fill("IP address on "+side.w.Cluster+"-02", side.next+keyEnter)
		b.showsRow("Network interfaces", side.next+"/24", "Up")
		shellShows(t, side.w, "network interface show -service-policy default-intercluster -fields address,home-node", side.next+" "+side.w.Cluster+"-02")
	}

	at(origin, "Intercluster")
	b.click("Generate passphrase")
	b.click("Generate")
	passphrase, addresses := b.value("Passphrase"), b.value("Intercluster addresses")
	b.screenshot("passphrase")
	b.click("Done")
	at(edge, "Intercluster")
	b.click("Peer clusters")
	b.fill("Passphrase", "not the one")
	b.fill("Intercluster addresses of the other cluster", addresses+keyEnter)
	b.blames("Passphrase", "passphrase is wrong")
	b.screenshot("peer-clusters")
	b.fill("Passphrase", passphrase+keyEnter)
	b.showsRow("Cluster peers", "cluster01", "Available")
	shellShows(t, origin, "cluster peer show -fields availability", "cluster02 Available")

	b.click("Peer storage VMs")
	b.fill("Remote storage VM", "vs"+keyEnter)
	b.blames("Remote storage VM", "has no data Vserver")
	b.screenshot("peer-svms")
	b.fill("Remote storage VM", "vs1")
	b.click("Peer storage VMs")
	b.showsRow("Storage VM peers", "vs1", "Initiated")
	at(origin, "Intercluster")
	b.showsRow("Storage VM peers", "vs2", "Pending")
	b.screenshot("intercluster")
	b.click("Accept")
	b.click("Accept")
	b.showsRow("Storage VM peers", "vs2", "Peered")
	shellShows(t, edge, "vserver peer show -fields state", "vs2 vs1 peered")

	// From here to the cache's first mode, by keyboard alone.
	b.open("https://" + edge.Addr + "/")
	b.shows(`//h1[.="Overview"]`)
	b.tabTo("Volumes")
	b.press(keyEnter)
	b.shows(`//h1[.="Volumes"]`)
	b.tabTo("Add")
	b.press(keyEnter)
	b.shows(`//dialog[@open]`)
	b.press(keyEscape)
	if b.shows(`//body[not(dialog)]`); b.focused() != "Add" {
		t.Errorf("after the dialog, the focus is on %q", b.focused())
	}
	b.press(keyEnter)
	b.shows(`//dialog[@open]`)
	b.press("edge1")
	b.tabTo("More options")
	b.press(keyEnter)
	b.tabTo("Add as cache for a remote volume")
	b.press(" ")
	b.tabTo("Origin volume")
	b.press("vol" + keyTab + " " + keyEnter)
	b.blames("Origin volume", "does not exist")
	b.screenshot("add-cache")
	b.press("\ue0101" + keyEnter) // End, then the missing digit
	b.showsRow("volumes", "edge1", "Write-back cache", "Online")
	b.shows(`//body[not(dialog)]`)
	b.screenshot("volumes")
	b.tabTo("edge1")
	b.press(keyEnter)
	b.showsFact("FlexCache write-back", "Enabled")
	const mode = "volume flexcache config show -fields is-writeback-enabled"
	shellShows(t, edge, mode, "edge1 true")

	data := labtest.Data(1, 3<<20)
	edge.Site("vs2", "edge1").Put("/"+markup, data)
	b.showsRow("Held files", "/"+markup, "3 MB", "Dirty")
	b.click("Edit")
	b.fill("Comment", markup+keyEnter)
	b.showsFact("Comment", markup)
	b.tookNoMarkup()
	b.screenshot("cache")
	b.click("Delete")
	b.click("Delete edge1 in vs2")
	b.click("Delete")
	b.shows(`//dialog//*[@role="alert"][contains(., "has write-back enabled")]`)
	b.click("Cancel")

	for _, enabled := range []bool{false, true, false} {
		b.click("Edit")
		b.click("Enable FlexCache write-back")
		b.screenshot("edit")
		b.click("Save")
		b.showsFact("FlexCache write-back", map[bool]string{true: "Enabled", false: "Disabled"}[enabled])
		b.shows(`//body[not(dialog)]`)
		shellShows(t, edge, mode, map[bool]string{true: "edge1 true", false: "edge1 false"}[enabled])
	}
	shellShows(t, edge, "volume show -volume edge1 -fields junction-path,size", "edge1 1GB /edge1")
	origin.Site("vs1", "vol1").Holds("/"+markup, data)
	b.click("Volumes")
	b.showsRow("volumes", "edge1", "Write-around cache", markup)
	b.tookNoMarkup()
	b.click("edge1")
	b.click("Delete")
	b.click("Delete edge1 in vs2")
	b.click("Delete")
	b.shows(`//h2[.="1 volume"]`)
	shellShows(t, edge, "volume flexcache show", "empty")

	b.click("Storage VMs")
	b.shows(`//h1[.="Storage VMs"]`)
	b.click("Add")
	b.fill("Name", "vs3"+keyEnter)
	b.showsRow("storage VMs", "vs3", "Running", "Enabled")
	b.screenshot("svms")
	b.click("Jobs and events")
	b.showsRow("Jobs", "Create cache edge1", "Failure")
	b.screenshot("jobs")
	shellShows(t, edge, "security audit log show -application http -input *flexcaches* -fields username", "admin")

	b.click("Log out")
	b.shows(`//h1[.="Log in to the cluster"]`)
	b.logIn(edge.As("reader", "-role readonly"))
	b.click("Intercluster")
	b.shows(`//main[.//td="cluster01"][not(.//button)]`)
	edge.Run("security login lock reader")
	b.shows(`//*[@role="alert"][contains(., "session has ended")]`)
	b.logIn(edge.As("tenant", "-vserver vs3"))
	b.click("Volumes")
	b.shows(`//body[.//h2="1 volume"][.//td="vs3_root"][not(.//a[.="Intercluster"])]`)
	b.click("Add")
	b.fill("Name", "own")
	b.fill("Capacity", "1.5"+keyEnter)
	b.showsRow("volumes", "own", "0 B of 1.5 GB", "/own")
	if complaints := b.complaints(); complaints != nil {
		t.Errorf("the browser logged %q", complaints)
	}
}

func TestConsoleWatchesAWriteTravel(t *testing.T) {
	lab := labtest.Spawn(t, "writeback")
	vol1, cache2, cache3 := lab.Sites()
	b := startBrowser(t)
	b.logIn(vol1.Web())
	b.shows(`//*[@role="img"][contains(@aria-label, "cluster2:cache2, Write-back, connected; cluster3:cache3, Write-back, connected")]`)
	if os.Getenv(screenshotsVariable) != "" {
		workForThePicture(vol1, cache2, cache3)
	}

	data := labtest.Data(1, 8<<20)
	cache2.Put("/report", data)
	b.showsRow("Who holds", "/report", "cluster2:cache2", "8 MB", "Dirty")
	b.shows(`//*[@role="img"][starts-with(@aria-label, "Dirty data")][not(contains(@aria-label, "at most 0 B"))]`)
	evaluate[any](b, `new MutationObserver((changes) => { window.sent = (window.sent ?? '') + changes.flatMap((c) => [...c.addedNodes]).map((n) => n.textContent); })
		.observe(document.getElementById('packets'), { childList: true })`)
	cache3.Holds("/report", data)
	b.showsRow("Recent recalls", "/report", "cluster2:cache2")
	b.shows(`//section[contains(@aria-label, "Who holds")][not(.//td="/report")]`)
	b.shows(`//div[span="Read hit rate"][span="of 2,048 blocks read"]`)
	b.screenshot("overview")

	cache3.Put("/"+markup, data[:1000])
	b.showsRow("Who holds", "/"+markup, "cluster3:cache3", "1000 B")
	b.tookNoMarkup()
	lab.Exec("lab link modify -cluster cluster1 -peer cluster3 -state down")
	b.showsRow("Who holds", "/"+markup, "Holder cut off")
	b.screenshot("overview-cut-off")
	testutil.Eventually(t, "a link has carried an XLD", func() bool { return strings.Contains(evaluate[string](b, "window.sent ?? ''"), "XLD") })
	lab.Exec("lab link modify -cluster cluster1 -peer cluster3 -state up")

	b.click("Volumes")
	b.click("vol1")
	b.showsRow("Caches", "cluster3:cache3", "Connected")
	b.click("Take snapshot")
	b.fill("Name", "before-class"+keyEnter)
	b.showsRow("Snapshots", "before-class")
	b.screenshot("origin")
	vol1.Holds("/.snapshot/before-class/"+markup, data[:1000])
	if complaints := b.complaints(); complaints != nil {
		t.Errorf("the browser logged %q", complaints)
	}
	lab.Stop()
	b.shows(`//*[@role="alert"][not(@hidden)][contains(., "does not answer")]`)
}

// workForThePicture gives the chart two minutes of two sites' work. It takes real time, as the chart does.
func workForThePicture(vol1, cache2, cache3 *labtest.Site) {
	const megabyte = 1 << 20
	files := []string{"/layout.gds", "/scene-12.blend", "/timing.rpt", "/render-0042.exr", "/netlist.v", "/notes.txt"}
	for i, file := range files {
		site := []*labtest.Site{cache2, cache3}[i%2]
		site.Put(file, nil)
		for n := range []int{20, 14, 9, 18, 6, 3}[i] {
			site.Patch(file, uint64(n)*megabyte, labtest.Data(1, megabyte))
			time.Sleep(1400 * time.Millisecond)
		}
		if i >= 1 && i <= 3 {
			vol1.Find(files[i-1])
		}
	}
}
