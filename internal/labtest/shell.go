package labtest

import (
	"fmt"
	"strings"
)

// Shell runs commands on one cluster, at advanced privilege and without
// confirmations. Its methods take a format and arguments, as fmt.Sprintf does.
type Shell struct {
	lab     *Lab
	Cluster string
}

// On returns a cluster's shell.
func (l *Lab) On(cluster string) Shell { return Shell{lab: l, Cluster: cluster} }

func (sh Shell) exec(asJSON bool, commands string) (string, error) {
	out, err := sh.lab.host.exec(sh.lab.Ctx, asJSON,
		fmt.Sprintf("lab connect -cluster %s\nset -privilege advanced -confirmations off\n%s\n", sh.Cluster, commands))
	if err != nil {
		return out, fmt.Errorf("%s::*> %s\n%s%w", sh.Cluster, commands, out, err)
	}
	return out, nil
}

// Run runs commands that must succeed, and returns what they print.
func (sh Shell) Run(format string, args ...any) string {
	sh.lab.tb.Helper()
	out, err := sh.exec(false, fmt.Sprintf(format, args...))
	sh.lab.OK(err)
	return out
}

// Try runs commands that may fail. Any goroutine can call it.
func (sh Shell) Try(format string, args ...any) error {
	_, err := sh.exec(false, fmt.Sprintf(format, args...))
	return err
}

// Refuses runs commands that must fail with a message that holds text.
func (sh Shell) Refuses(text, format string, args ...any) {
	sh.lab.tb.Helper()
	commands := fmt.Sprintf(format, args...)
	// Messages are wrapped to the terminal's width.
	if out, err := sh.exec(false, commands); err == nil || !strings.Contains(strings.Join(strings.Fields(out), " "), text) {
		sh.lab.tb.Fatalf("%s\nshould fail and say %q, but printed:\n%s", commands, text, out)
	}
}

// Show runs a show command and returns its records, as --json gives them.
func Show[T any](sh Shell, format string, args ...any) []T {
	sh.lab.tb.Helper()
	out, err := sh.exec(true, fmt.Sprintf(format, args...))
	sh.lab.OK(err)
	records, err := Records[T](out)
	sh.lab.OK(err)
	return records
}

// Endpoint returns the host and port at which a Vserver serves NFS.
func (sh Shell) Endpoint(vserver string) string {
	sh.lab.tb.Helper()
	found := Show[struct{ Address string }](sh, "lab endpoint show -cluster %s -vserver %s -protocol nfs", sh.Cluster, vserver)
	if len(found) == 0 {
		sh.lab.tb.Fatalf("Vserver %s has no NFS endpoint", vserver)
	}
	return found[0].Address
}

// Exec runs commands that must succeed and that need no cluster.
func (l *Lab) Exec(commands string) {
	l.tb.Helper()
	if out, err := l.host.exec(l.Ctx, false, commands); err != nil {
		l.tb.Fatalf("%s\n%s%v", commands, out, err)
	}
}
