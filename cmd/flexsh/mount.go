package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"flexsh/internal/fusedev"
	"flexsh/internal/lab"
	"flexsh/internal/safe"
)

// offer is a node that can serve a mount.
type offer struct {
	conn *net.UnixConn
	fusedev.Status
}

func runMount(ctx context.Context, args []string) error {
	var (
		where   labFlags
		options fusedev.Options
		node    string
	)
	rest, err := parse(args, func(flags *flag.FlagSet) {
		flags.StringVar(&where.name, "lab", "", "")
		flags.StringVar(&where.dir, "dir", "", "")
		flags.StringVar(&node, "node", "", "")
		flags.BoolVar(&options.ReadOnly, "read-only", false, "")
		flags.BoolVar(&options.AllowOther, "allow-other", false, "")
	})
	if err != nil {
		return err
	}
	request := fusedev.Request{Version: fusedev.Version}
	if len(rest) == 2 {
		request.Vserver, request.Path, _ = strings.Cut(rest[0], ":")
	}
	if request.Vserver == "" || !strings.HasPrefix(request.Path, "/") {
		return usageError("mount needs VSERVER:/PATH and a folder, as in: flexsh mount vs2:/cache2 /mnt/cache2")
	}
	folder, err := mountPoint(rest[1])
	if err != nil {
		return err
	}
	o, err := where.options()
	if err != nil {
		return err
	}
	server, err := findNode(ctx, o.Dir, node, request)
	if err != nil {
		return err
	}
	defer server.conn.Close()
	options.Source = rest[0]
	device, err := fusedev.Mount(folder, options)
	if err != nil {
		return err
	}
	// With the node as the device's only holder, the mount fails rather than hangs if the node dies.
	err = errors.Join(fusedev.Send(server.conn, request, device), device.Close())
	unmounted := false
	if err == nil {
		unmounted, err = attendMount(ctx, server, fmt.Sprintf("%s is mounted on %s, from node %s.", rest[0], folder, server.Node))
	}
	if unmounted {
		return nil
	}
	return errors.Join(err, fusedev.Unmount(folder))
}

// mountPoint returns the real path of an empty folder.
func mountPoint(folder string) (string, error) {
	entries, err := os.ReadDir(folder)
	if err != nil {
		return "", fmt.Errorf(`%w; make an empty folder to mount on, or free this one with "umount"`, err)
	}
	if len(entries) > 0 {
		return "", fmt.Errorf("%s is not empty, and a mount would hide its files; choose another folder", folder)
	}
	if folder, err = filepath.Abs(folder); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(folder)
}

// findNode asks the node in dir, or each node of the lab there. It prefers the one that stores the volume.
func findNode(ctx context.Context, dir, name string, request fusedev.Request) (chosen offer, err error) {
	var offers []offer
	running := false
	for _, nodeDir := range append(lab.NodeDirs(dir), dir) {
		conn, err := fusedev.Dial(nodeDir)
		if err != nil {
			continue
		}
		defer func() {
			if conn != chosen.conn {
				conn.Close()
			}
		}()
		stop := context.AfterFunc(ctx, func() { conn.Close() })
		o := offer{conn: conn}
		if err = fusedev.Send(conn, request, nil); err == nil {
			o.Status, _, err = fusedev.Receive[fusedev.Status](conn)
		}
		stop()
		if err == nil && cmp.Or(name, o.Node) == o.Node {
			if running = true; !o.NoVserver {
				offers = append(offers, o)
			}
		}
	}
	switch {
	case ctx.Err() != nil:
		return chosen, ctx.Err()
	case !running && name != "":
		return chosen, fmt.Errorf(`no node %q is running in %s; "cluster show" lists the nodes`, name, dir)
	case !running:
		return chosen, fmt.Errorf(`no lab or node of yours is running in %s; start one with "flexsh lab", or name another with --lab or --dir`, dir)
	case len(offers) == 0:
		return chosen, fmt.Errorf(`there is no Vserver %q in %s; "vserver show" lists those there are`, request.Vserver, dir)
	case slices.ContainsFunc(offers, func(o offer) bool { return o.VserverID != offers[0].VserverID }):
		return chosen, fmt.Errorf("more than one cluster has a Vserver %q; name a node of the one you mean with --node", request.Vserver)
	}
	best := offers[max(0, slices.IndexFunc(offers, func(o offer) bool { return o.Stores }))]
	if best.Error != "" {
		return chosen, errors.New(best.Error)
	}
	return best, nil
}

// attendMount passes on what the node says, until a signal comes or the mount ends.
func attendMount(ctx context.Context, server offer, greeting string) (unmounted bool, err error) {
	defer context.AfterFunc(ctx, func() { _ = server.conn.CloseRead() })() // it fails only once closed
	for {
		switch status, _, err := fusedev.Receive[fusedev.Status](server.conn); {
		case ctx.Err() != nil:
			return false, nil
		case err != nil:
			return false, fmt.Errorf("node %s has stopped, so the mount is gone; what was not synced or closed may be lost", server.Node)
		case status.Error != "":
			return false, errors.New(status.Error)
		case status.Unmounted:
			return true, nil
		case status.Waiting != "":
			fmt.Fprintf(os.Stderr, "flexsh: waiting for %s\n", safe.Lines(status.Waiting))
		default:
			fmt.Println(safe.Lines(greeting) + " Ctrl-C unmounts it.")
		}
	}
}
