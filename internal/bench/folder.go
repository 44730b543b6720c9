package bench

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"flexsh/internal/nfs3"
	"flexsh/internal/nfsclient"
)

// Folder is a directory as one client sees it.
type Folder interface {
	// Create makes a new file. If stable is set, each write is durable when it returns.
	Create(ctx context.Context, name string, stable bool) (File, error)
	Remove(ctx context.Context, name string) error
}

// File is a file that is being written.
type File interface {
	WriteAt(ctx context.Context, data []byte, offset uint64) error
	// Close returns once every write is durable.
	Close(ctx context.Context) error
}

// NFSFolder is a Folder on an NFSv3 server.
type NFSFolder struct {
	nfsclient.Mount
}

// patience is how long a server may take over one request, which the client would otherwise repeat for ever.
const patience = 5 * time.Minute

func patiently[T any](ctx context.Context, request func(context.Context) (T, error)) (T, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	result, err := request(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = fmt.Errorf("the server did not finish a request within %v: %w", patience, err)
	}
	return result, err
}

// At returns another directory of the same server.
func (f NFSFolder) At(dir nfsclient.Handle) NFSFolder {
	return NFSFolder{nfsclient.Mount{Client: f.Client, Root: dir}}
}

// Subfolder makes a directory.
func (f NFSFolder) Subfolder(ctx context.Context, name string) (NFSFolder, error) {
	dir, err := patiently(ctx, func(ctx context.Context) (nfsclient.File, error) { return f.Mkdir(ctx, name) })
	return f.At(dir.Handle), err
}

// Create implements Folder.
func (f NFSFolder) Create(ctx context.Context, name string, stable bool) (File, error) {
	made, err := patiently(ctx, func(ctx context.Context) (nfsclient.File, error) {
		return f.Client.Create(ctx, f.Root, name, nfs3.Guarded, nfs3.SetAttr{Mode: new(uint32(0o644))})
	})
	return nfsFile{f.Client.NewWriter(made.Handle, stable)}, err
}

// Remove implements Folder. It also removes an empty directory.
func (f NFSFolder) Remove(ctx context.Context, name string) error {
	_, err := patiently(ctx, func(ctx context.Context) (struct{}, error) {
		if found, err := f.Stat(ctx, name); err == nil && found.Type == nfs3.Directory {
			return struct{}{}, f.Client.Rmdir(ctx, f.Root, name)
		}
		return struct{}{}, f.Client.Remove(ctx, f.Root, name)
	})
	return err
}

// Read copies a file to w, one request at a time.
func (f NFSFolder) Read(ctx context.Context, name string, requestBytes int, w io.Writer) (int64, error) {
	found, err := f.Stat(ctx, name)
	if err != nil {
		return 0, err
	}
	return f.Client.Download(ctx, found.Handle, w, nfsclient.Transfer{RequestBytes: requestBytes})
}

type nfsFile struct{ *nfsclient.Writer }

func (f nfsFile) WriteAt(ctx context.Context, data []byte, offset uint64) error {
	_, err := patiently(ctx, func(ctx context.Context) (struct{}, error) { return struct{}{}, f.Write(ctx, offset, data) })
	return err
}

func (f nfsFile) Close(ctx context.Context) error {
	_, err := patiently(ctx, func(ctx context.Context) (struct{}, error) { return struct{}{}, f.Commit(ctx) })
	return err
}
