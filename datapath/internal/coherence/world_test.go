package coherence

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"flexsh/datapath/internal/cache"
	"flexsh/datapath/internal/origin"
	"flexsh/datapath/internal/store"
	"flexsh/datapath/internal/vfs"
	"flexsh/datapath/internal/volume"
	"flexsh/datapath/spec"
	"flexsh/internal/clock"
	"flexsh/internal/disk"
	"flexsh/internal/testutil"
)

const (
	writeBack   = true
	writeAround = false
	mib         = 1 << 20
)

// world is an origin, which is site 0, and its caches.
type world struct {
	tb    testing.TB
	ctx   context.Context
	sites []*site
	// damaged spares the volumes the check that ends every other test.
	damaged bool
	// configuring keeps an older desired state from overtaking a newer.
	configuring sync.Mutex

	mu                    sync.Mutex
	limits                spec.Thresholds
	originSize, cacheSize uint64
	blockInvalidation     bool
	globalLocking         bool
	events                []string
}

type site struct {
	*world
	name      string
	dir       string
	clock     clock.Clock
	disk      disk.Volatile
	link      *link // nil at the origin
	writeback bool  // under world.mu
	running   atomic.Pointer[running]
	// onSync, if set, runs before each sync of the site's disk.
	onSync atomic.Pointer[func()]
}

// Open implements disk.Disk.
func (s *site) Open(path string) (disk.File, error) {
	file, err := s.disk.Open(path)
	return watchedFile{file, s}, err
}

type watchedFile struct {
	disk.File
	site *site
}

func (f watchedFile) Sync() error {
	if hook := f.site.onSync.Load(); hook != nil {
		(*hook)()
	}
	return f.File.Sync()
}

// running is one life of a site.
type running struct {
	vfs.FS
	// on ends when the site begins to stop. From then on nothing that it says is heard.
	on     context.Context
	off    context.CancelFunc
	store  *store.Store
	origin *origin.Origin
	cache  *cache.Cache
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

// newWorld starts an origin and a cache in each mode given. Setup may be nil.
func newWorld(tb testing.TB, setup func(*world), modes ...bool) *world {
	tb.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	w := &world{tb: tb, ctx: ctx, limits: spec.DefaultThresholds(), originSize: 1 << 30, cacheSize: 256 * mib}
	if setup != nil {
		setup(w)
	}
	for i := range len(modes) + 1 {
		s := &site{world: w, name: fmt.Sprint("site", i), dir: filepath.Join(tb.TempDir(), "volume")}
		if i > 0 {
			s.link, s.writeback = &link{to: w.sites[0], rng: rand.New(rand.NewPCG(uint64(i), 9))}, modes[i-1]
		}
		must(tb, volume.Format(s.dir, spec.RootOwner{Mode: 0o777}, &s.clock))
		w.sites = append(w.sites, s)
	}
	for _, s := range w.sites {
		s.start()
	}
	tb.Cleanup(func() {
		cancel()
		for _, s := range slices.Backward(w.sites) {
			if err := s.check(); err != nil && !w.damaged {
				tb.Errorf("%s: %v", s.name, err)
			}
			if s.stop(); s.link != nil {
				s.link.late.Wait()
			}
		}
	})
	for _, s := range w.sites[1:] {
		s.awaitConnected()
	}
	return w
}

func (w *world) origin() *origin.Origin { return w.sites[0].running.Load().origin }

func (s *site) fs() vfs.FS { return s.running.Load().FS }

func (s *site) cache() *cache.Cache { return s.running.Load().cache }

func (s *site) config() origin.Config {
	s.mu.Lock()
	defer s.mu.Unlock()
	v := spec.Volume{ID: s.name, Name: s.name, Online: true, SnapdirAccess: true, SizeBytes: s.cacheSize, GlobalLocking: s.globalLocking}
	if s.link != nil {
		v.Origin = &spec.Origin{Endpoint: spec.Endpoint{VolumeID: "site0", Volume: "site0"}, Writeback: s.writeback}
	} else {
		v.SizeBytes, v.BlockInvalidation = s.originSize, s.blockInvalidation
		for _, c := range s.sites[1:] {
			v.Caches = append(v.Caches, spec.Cache{Endpoint: spec.Endpoint{VolumeID: c.name, Volume: c.name}, Writeback: c.writeback})
		}
	}
	return origin.Config{Volume: v, Thresholds: s.limits}
}

func (w *world) note(e spec.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.events = append(w.events, e.Name)
}

func (w *world) raised(event string) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Contains(w.events, event)
}

func (s *site) start() { must(s.tb, s.open()) }

func (s *site) open() error {
	st, err := store.Open(s.dir, s)
	if err != nil {
		return err
	}
	r := &running{store: st}
	r.on, r.off = context.WithCancel(context.Background())
	if s.link == nil {
		r.origin, err = origin.Open(st, s.config(), origin.Env{Clock: &s.clock, Events: s.note})
		r.FS = r.origin
	} else {
		r.cache, err = cache.Open(st, cache.Config(s.config()), cache.Env{Clock: &s.clock, Events: s.note, Link: s.link})
		r.FS = r.cache
	}
	if err != nil {
		return errors.Join(err, st.Close())
	}
	s.running.Store(r)
	return nil
}

func (s *site) stop() {
	r := s.running.Load()
	if r.off(); r.cache != nil {
		r.cache.Close()
	} else {
		r.origin.Close()
	}
	_ = r.store.Close() // it fails after a power loss
}

// audit runs the consistency checker.
func (s *site) audit(progress func(spec.Progress)) (spec.CheckReport, error) {
	if c := s.cache(); c != nil {
		return c.Check(context.Background(), progress)
	}
	return s.origin().Check(context.Background(), progress)
}

func (s *site) check() error {
	report, err := s.audit(nil)
	if err == nil && len(report.Problems)+report.DroppedPages > 0 {
		return fmt.Errorf("the check found %+v", report)
	}
	return err
}

// halt cuts a site's power.
func (s *site) halt(rng *rand.Rand) {
	s.running.Load().off()
	must(s.tb, s.disk.LosePower(rng))
	s.stop()
}

func (s *site) crash(rng *rand.Rand) {
	s.halt(rng)
	s.start()
}

// reconfigure makes a change to the desired state and tells every site.
func (w *world) reconfigure(change func()) {
	w.configuring.Lock()
	defer w.configuring.Unlock()
	w.mu.Lock()
	change()
	w.mu.Unlock()
	w.origin().Configure(w.sites[0].config())
	for _, s := range w.sites[1:] {
		s.cache().Configure(cache.Config(s.config()))
	}
}

// jump moves every clock, the origin's last: no lease may end there before it ends at its cache.
func (w *world) jump(d time.Duration) {
	for _, s := range slices.Backward(w.sites) {
		s.clock.Advance(d)
	}
}

// advance moves the clock as a lab does.
func (w *world) advance(d time.Duration) {
	for _, s := range w.sites[1:] {
		if !s.link.down.Load() {
			s.cache().ExtendLease(w.ctx, d)
		}
	}
	w.jump(d)
	for _, s := range w.sites[1:] {
		s.cache().RunTimers(w.ctx)
	}
	w.origin().RunTimers(w.ctx)
}

func (s *site) awaitConnected() {
	s.tb.Helper()
	testutil.Eventually(s.tb, s.name+" is connected", func() bool { return s.cache().AwaitConnected(s.ctx) == nil })
}

// cutOff takes a cache's link down and waits until the cache has noticed.
func (s *site) cutOff() {
	s.tb.Helper()
	s.link.down.Store(true)
	testutil.Eventually(s.tb, s.name+" is disconnected", func() bool {
		s.cache().Configure(cache.Config(s.config())) // makes it renew now
		return !s.status().Connected
	})
}

func (s *site) reconnect() {
	s.tb.Helper()
	s.link.down.Store(false)
	s.awaitConnected()
}

// awaitReturned waits until a cache holds nothing. The origin goes on as soon as
// it has an XLD back, which is before the cache hears so.
func (s *site) awaitReturned(evictions spec.Evictions) {
	s.tb.Helper()
	testutil.Eventually(s.tb, fmt.Sprintf("%s holds nothing and has the evictions %+v", s.name, evictions), func() bool {
		status := s.status()
		return status.DirtyBytes == 0 && status.XLDs == 0 && status.Evictions == evictions
	})
}

func (s *site) status() spec.CacheStatus {
	s.tb.Helper()
	status, err := s.cache().Status()
	must(s.tb, err)
	return status
}

// trips returns how many requests a cache makes of its origin during work.
func (s *site) trips(work func()) uint64 {
	before := s.status().OriginRequests
	work()
	return s.status().OriginRequests - before
}

func (w *world) locks() (paths []string) {
	w.tb.Helper()
	locks, err := w.origin().XLDs()
	must(w.tb, err)
	for _, l := range locks {
		paths = append(paths, l.Path)
	}
	return paths
}

func (s *site) attr(path string) vfs.Attr {
	s.tb.Helper()
	attr, err := vfs.Resolve(s.ctx, s.fs(), path)
	must(s.tb, err)
	return attr
}

func (s *site) create(dir vfs.FileID, name string, kind vfs.Type) vfs.FileID {
	s.tb.Helper()
	attr, _, err := s.fs().Create(s.ctx, vfs.Cred{}, dir, name, vfs.NewFile{Type: kind})
	must(s.tb, err)
	return attr.ID
}

// put creates a file in the root directory and writes data to it.
func (s *site) put(name string, data []byte) vfs.FileID {
	s.tb.Helper()
	file := s.create(vfs.Root(), name, vfs.Regular)
	s.write(file, 0, data)
	return file
}

func (s *site) write(file vfs.FileID, offset uint64, data []byte) {
	s.tb.Helper()
	for part := range slices.Chunk(data, 256<<10) {
		_, err := s.fs().Write(s.ctx, vfs.Cred{}, file, offset, part, true)
		must(s.tb, err)
		offset += uint64(len(part))
	}
}

func (s *site) read(path string) (data []byte) {
	s.tb.Helper()
	file, buf := s.attr(path).ID, make([]byte, 256<<10)
	for {
		n, _, err := s.fs().Read(s.ctx, vfs.Cred{}, file, uint64(len(data)), buf)
		must(s.tb, err)
		if data = append(data, buf[:n]...); n < len(buf) {
			return data
		}
	}
}

func (s *site) list(path string, page int) (entries []vfs.Entry) {
	s.tb.Helper()
	dir := s.attr(path).ID
	for cookie := uint64(0); ; cookie = entries[len(entries)-1].Cookie {
		list, err := s.fs().ReadDir(s.ctx, vfs.Cred{}, dir, cookie, page, true)
		must(s.tb, err)
		if entries = append(entries, list.Entries...); list.EOF {
			return entries
		}
	}
}

func (s *site) expect(path string, want []byte) {
	s.tb.Helper()
	if got := s.read(path); !slices.Equal(got, want) {
		s.tb.Fatalf("%s has %d bytes in %s, starting %.20q; want %d, starting %.20q", s.name, len(got), path, got, len(want), want)
	}
}

// waitOf returns what an operation that cannot finish says that it waits for.
func (w *world) waitOf(op func(context.Context) error) string {
	w.tb.Helper()
	ctx, cancel := context.WithTimeout(w.ctx, 50*time.Millisecond)
	defer cancel()
	err := op(ctx)
	wait, ok := errors.AsType[*vfs.WaitError](err)
	if !ok {
		w.tb.Fatalf("got %v, want a wait", err)
	}
	return wait.For
}

func noise(seed uint64, length int) []byte {
	data := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8), byte(seed >> 16)}).Read(data)
	return data
}
