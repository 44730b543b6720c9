package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"strconv"

	"flexsh/internal/console"
	"flexsh/internal/lab"
	"flexsh/internal/node"
)

func portFlag(flags *flag.FlagSet, name string, port *uint16) {
	flags.Func(name, "", func(text string) error {
		n, err := strconv.ParseUint(text, 10, 16)
		if *port = uint16(n); err != nil {
			return errors.New("give a port from 1 to 65535, or 0 for none")
		}
		return nil
	})
}

func runNode(ctx context.Context, args []string) error {
	d, format, level := node.Daemon{Ports: node.StandardPorts()}, "", slog.LevelInfo
	rest, err := parse(args, func(flags *flag.FlagSet) {
		flags.StringVar(&d.Dir, "dir", "", "")
		flags.TextVar(&d.Addr, "address", d.Addr, "")
		flags.StringVar(&format, "log-format", "text", "")
		flags.TextVar(&level, "log-level", level, "")
		portFlag(flags, "nfs-port", &d.Ports.NFS)
		portFlag(flags, "portmap-port", &d.Ports.Portmap)
		portFlag(flags, "smb-port", &d.Ports.SMB)
		portFlag(flags, "ssh-port", &d.Ports.SSH)
		portFlag(flags, "https-port", &d.Ports.HTTPS)
	})
	switch d.Addr = d.Addr.Unmap(); {
	case err != nil:
		return err
	case len(rest) > 0:
		return usageError(fmt.Sprintf(`node takes no argument such as %q; to run a command there, use flexsh --dir DIR -c "..."`, rest[0]))
	case d.Dir == "":
		return usageError("node needs --dir, the directory for its configuration and volumes")
	case d.Addr.IsUnspecified() || d.Addr.IsMulticast():
		return usageError("--address must be one address of this host, at which other nodes reach it")
	case d.Ports.NFS == 0:
		return usageError("--nfs-port cannot be 0; to serve no NFS, create no data LIF")
	case lab.DefinitionIn(d.Dir) != "":
		return fmt.Errorf("%s holds a lab; choose another directory with --dir", d.Dir)
	}
	switch options := (&slog.HandlerOptions{Level: level}); format {
	case "text":
		d.Log = slog.New(slog.NewTextHandler(os.Stderr, options))
	case "json":
		d.Log = slog.New(slog.NewJSONHandler(os.Stderr, options))
	default:
		return usageError("--log-format is text or json")
	}
	return d.Run(ctx)
}

// attachToNode opens the console of the node that is running in dir.
func attachToNode(ctx context.Context, f *labFlags, asJSON bool) (*opened, error) {
	if f.name != "" || f.reset {
		return nil, usageError(fmt.Sprintf("%s belongs to a node, not to a lab; leave out --lab and --reset, or choose another --dir", f.dir))
	}
	session, conn, err := console.Attach(ctx, f.dir, asJSON)
	if _, mismatch := errors.AsType[*console.VersionError](err); mismatch {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf(`cannot open the console of the node in %s (%w); start it with "flexsh node --dir %[1]s" or as a service, and run this as its user or as root`, f.dir, err)
	}
	return &opened{dir: f.dir, session: session, conn: conn}, nil
}
