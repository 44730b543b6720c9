package vfs

import (
	"context"
	"strings"
)

// Resolve looks up a path from the volume's root, as the superuser, without following links.
func Resolve(ctx context.Context, fs FS, path string) (Attr, error) {
	attr, err := fs.GetAttr(ctx, Root())
	for name := range strings.SplitSeq(path, "/") {
		if err == nil && name != "" {
			attr, err = fs.Lookup(ctx, Cred{}, attr.ID, name)
		}
	}
	return attr, err
}
