package commands

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/internal/hosting"
	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

const (
	clientRequest = 256 << 10
	// maxShownText is the largest file that "lab client read" prints.
	maxShownText = 4096
)

// nfsUse is one use of the lab's NFS client.
type nfsUse struct {
	vserver, path string
	uid, gid      uint32
	timeout       time.Duration

	*call
	nfsclient.Mount
	ctx   context.Context
	began time.Time
	// idle ends ctx when the server has answered nothing for the timeout.
	idle *time.Timer
}

func (p *params) nfsUse() *nfsUse {
	u := &nfsUse{timeout: 30 * time.Second}
	p.vserver(&u.vserver, "vserver", nil).Syntax = labVserverName.Syntax
	arg(p, &u.path, "path", filePath, "Path, Beginning with the Junction Path").key()
	arg(p, &u.uid, "uid", identityNumber, "User ID").byDefault("0")
	arg(p, &u.gid, "gid", identityNumber, "Group ID").byDefault("0")
	arg(p, &u.timeout, "timeout", duration, "Give Up After This Long Without Progress").byDefault("30s")
	return u
}

func (c *call) nfsEndpoint(vserver string) (hosting.Endpoint, error) {
	found := slices.DeleteFunc(c.Lab.Endpoints(), func(e hosting.Endpoint) bool { return e.Protocol != "nfs" || e.Vserver != vserver })
	if i := slices.IndexFunc(found, func(e hosting.Endpoint) bool { return e.Cluster == c.promptName() }); i >= 0 {
		return found[i], nil
	}
	switch len(found) {
	case 0:
		return hosting.Endpoint{}, model.Errorf(model.NotFound, `No cluster of the lab has a data Vserver %q. "lab endpoint show" lists them.`, vserver)
	case 1:
		return found[0], nil
	}
	return hosting.Endpoint{}, model.Errorf(model.Invalid, `Several clusters have a Vserver %q. Choose one with "lab connect" first.`, vserver)
}

// with mounts the Vserver's namespace and does work.
func (u *nfsUse) with(c *call, work func() error) error {
	endpoint, err := c.nfsEndpoint(u.vserver)
	if err != nil {
		return err
	}
	client, err := nfsclient.Dial(c.ctx, endpoint.Address.String())
	if err != nil {
		return err
	}
	defer client.Close()
	ctx, cancel := context.WithCancelCause(c.ctx)
	defer cancel(nil)
	u.call, u.ctx = c, ctx
	u.idle = time.AfterFunc(u.timeout, func() {
		what := "the server to answer"
		for _, wait := range slices.Backward(c.Lab.Waits()) {
			if wait.Client == client.LocalAddr().String() {
				what = wait.For
			}
		}
		cancel(fmt.Errorf("gave up after %s, waiting for %s", grammar.FormatDuration(u.timeout), what))
	})
	defer u.idle.Stop()
	if u.Mount, err = client.Mount(ctx, "/"); err == nil {
		u.Mount, u.began = u.As(u.uid, u.gid), time.Now()
		err = work()
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case errors.Is(err, nfs3.ErrAccess), errors.Is(err, nfs3.ErrReadOnly):
		return fmt.Errorf(`%w. Check the file's mode, and the export rules with "vserver export-policy check-access"`, err)
	case errors.Is(err, nfs3.ErrNotFound):
		return fmt.Errorf(`%w in Vserver %q. Paths begin with the volume's junction path, which "volume show -junction" gives; -vserver names another site`, err, u.vserver)
	}
	return err
}

// done reports an operation with the time that it took.
func (u *nfsUse) done(what string, more func(*recorder)) {
	took := time.Since(u.began)
	u.report(fmt.Sprintf("%s in %s.", what, grammar.FormatDuration(took)), func(r *recorder) {
		put(r, "path", filePath, "Path", u.path)
		if put(r, "elapsed", duration, "Elapsed", took); more != nil {
			more(r)
		}
	})
}

// moved notes progress of a transfer.
func (u *nfsUse) moved(bytes uint64) {
	if u.idle.Reset(u.timeout); bytes%(64*clientRequest) == 0 {
		u.terminal.Progress(grammar.FormatSize(bytes) + " so far")
	}
}

func labClientFamily() family {
	simple := func(verb, help string, work func(*nfsUse) (string, error)) *command {
		return action("lab client "+verb, help, func(p *params) handler {
			u := p.nfsUse()
			return func(c *call) error {
				return u.with(c, func() error {
					what, err := work(u)
					if err == nil && what != "" {
						u.done(what, nil)
					}
					return err
				})
			}
		})
	}
	return inLab(family{
		directories: map[string]string{"lab client": "A real NFS client at the prompt"},
		commands: []*command{
			action("lab client write", "Write a file, with stable 256KB requests", declareClientWrite).more("Without -offset the file is created or emptied first."),
			simple("read", "Read a file, and show it if it is short text", clientRead),
			simple("stat", "Display a file's attributes", func(u *nfsUse) (string, error) {
				f, err := u.Stat(u.ctx, u.path)
				if err == nil {
					u.report("", func(r *recorder) {
						describeFile(r, nfsclient.Entry{Name: u.path, File: f})
						put(r, "elapsed", duration, "Elapsed", time.Since(u.began))
					})
				}
				return "", err
			}),
			simple("mkdir", "Make a directory, and any above it", func(u *nfsUse) (string, error) {
				_, err := u.MkdirAll(u.ctx, u.path)
				return "Made " + u.path, err
			}),
			simple("remove", "Remove a file or an empty directory", func(u *nfsUse) (string, error) { return "Removed " + u.path, u.Remove(u.ctx, u.path) }),
			action("lab client rename", "Rename a file", func(p *params) handler {
				var to string
				u := p.nfsUse()
				arg(p, &to, "destination-path", filePath, "The New Path").key().alias("to").alias("new-path")
				return func(c *call) error {
					return u.with(c, func() error {
						err := u.Rename(u.ctx, u.path, to)
						if err == nil {
							u.done(fmt.Sprintf("Renamed %s to %s", u.path, to), nil)
						}
						return err
					})
				}
			}),
			inquiry("lab client ls", "List a directory", layout{columns: []column{
				{"name", "Name", 0}, {"type", "Type", 0}, {"mode", "Mode", 0}, {"size", "Size", 0}, {"modified", "Modified", 0},
			}}, func(p *params) func(*call) ([]nfsclient.Entry, error) {
				u := p.nfsUse()
				return func(c *call) (list []nfsclient.Entry, err error) {
					err = u.with(c, func() (err error) {
						if list, err = u.List(u.ctx, u.path); err == nil {
							c.messagef("Listed %s in %s.", u.path, grammar.FormatDuration(time.Since(u.began)))
						}
						return err
					})
					return list, err
				}
			}, describeFile),
		},
	})
}

func describeFile(r *recorder, e nfsclient.Entry) {
	known := e.Type != 0 // a file whose holder is cut off is listed without attributes
	kinds := map[nfs3.Type]string{nfs3.Regular: "file", nfs3.Directory: "directory", nfs3.Symlink: "symlink", nfs3.BlockDevice: "device", nfs3.CharDevice: "device", nfs3.Socket: "socket", nfs3.FIFO: "fifo"}
	put(r, "name", text, "Name", e.Name).key()
	put(r, "type", text, "Type", kinds[e.Type])
	put(r, "mode", permissions, "Mode", e.Mode).when(known)
	put(r, "links", identityNumber, "Links", e.Links).when(known)
	put(r, "owner", identityNumber, "Owner", e.UID).when(known)
	put(r, "group", identityNumber, "Group", e.GID).when(known)
	put(r, "size", size, "Size", e.Size).when(known)
	put(r, "modified", moment, "Modified", time.Unix(0, int64(e.Mtime))).when(known)
}

func declareClientWrite(p *params) handler {
	var (
		words          *string
		length, offset *uint64
	)
	u := p.nfsUse()
	opt(p, &words, "text", grammar.Verbatim("text"), "Text to Write")
	opt(p, &length, "size", size, "Write This Much Data, Which Depends Only on the Path and Offset")
	opt(p, &offset, "offset", size, "Write Here in an Existing File")
	return func(c *call) error {
		if (words == nil) == (length == nil) {
			return model.Errorf(model.Invalid, "Give either -text or -size.")
		}
		return u.with(c, func() error {
			open, start := u.Create, uint64(0)
			if offset != nil {
				open, start = u.Stat, *offset
			}
			var source io.Reader
			if words != nil {
				source = strings.NewReader(*words)
			} else {
				source = io.LimitReader(rand.NewChaCha8(sha256.Sum256(fmt.Append(nil, u.path, start))), int64(*length))
			}
			file, err := open(u.ctx, u.path)
			if err != nil {
				return err
			}
			return u.write(file.Handle, start, source)
		})
	}
}

func (u *nfsUse) write(file nfsclient.Handle, start uint64, source io.Reader) error {
	sum, buf, written := sha256.New(), make([]byte, clientRequest), uint64(0)
	for {
		n, _ := io.ReadFull(source, buf) // the sources only ever run out
		if n == 0 {
			break
		}
		if err := u.Mount.Client.WriteAt(u.ctx, file, start+written, buf[:n]); err != nil {
			return fmt.Errorf("after %s: %w", grammar.FormatSize(written), err)
		}
		sum.Write(buf[:n])
		written += uint64(n)
		u.moved(written)
	}
	u.done(fmt.Sprintf("Wrote %s to %s", grammar.FormatSize(written), u.path), func(r *recorder) {
		put(r, "bytes", size, "Bytes", written)
		put(r, "sha256", text, "SHA-256", hex.EncodeToString(sum.Sum(nil)))
	})
	return nil
}

func clientRead(u *nfsUse) (string, error) {
	file, err := u.Stat(u.ctx, u.path)
	sum, buf, read := sha256.New(), make([]byte, clientRequest), uint64(0)
	var shown string
	for eof := false; err == nil && !eof; {
		var n int
		if n, eof, err = u.Mount.Client.Read(u.ctx, file.Handle, read, buf); err == nil && n == 0 && !eof {
			err = io.ErrNoProgress
		}
		sum.Write(buf[:n])
		if read += uint64(n); read <= maxShownText {
			shown += string(buf[:n])
		}
		u.moved(read)
	}
	if err != nil {
		return "", err
	}
	digest, what := hex.EncodeToString(sum.Sum(nil)), fmt.Sprintf("Read %s from %s", grammar.FormatSize(read), u.path)
	isText := read <= maxShownText && utf8.ValidString(shown) && !strings.ContainsFunc(shown, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) })
	if !isText {
		what = "SHA-256: " + digest + "\n" + what
	} else if read > 0 {
		what = strings.TrimSuffix(shown, "\n") + "\n" + what
	}
	u.done(what, func(r *recorder) {
		put(r, "bytes", size, "Bytes", read)
		put(r, "sha256", text, "SHA-256", digest)
		put(r, "text", text, "Text", shown).when(isText)
	})
	return "", nil
}
