package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"flexsh/internal/lab"
)

func TestLabPrintsItsEndpointsAndServesOtherProcesses(t *testing.T) {
	t.Parallel()
	d := sharedLab(t)
	if !regexp.MustCompile(`(?s)vs1 +nfs +127\.0\.0\.1:\d+.*ssh -p \d+ admin@`).MatchString(d.Banner) || strings.Contains(d.Banner, password) {
		t.Errorf("it printed:\n%s", d.Banner)
	}
	d.run(t, "volume create -vserver scratch -volume attached -aggregate aggr1").exits(0, "Job succeeded")
	d.run(t, "volume show -volume attached -fields state").exits(0, "scratch attached online")
	flexsh(t, "lab", "--dir", d.dir).exits(1, "is running already")
	flexsh(t, "--dir", d.dir, "--lab", "empty", "--reset", "-c", "rows").exits(1, "stop it before resetting it")
	flexsh(t, "--dir", d.dir, "--lab", "empty", "-c", "cluster show").exits(0, `holds the lab "shared", so --lab is not used`, "cluster1-01")
}

func TestStateOutlivesTheProcessUntilItIsReset(t *testing.T) {
	t.Parallel()
	definition := fileOf(t, "kept.cmd", contents(t, "testdata/one.cmd"))
	first := program(t, "--lab", definition, "-c", "volume create later aggr1")
	first.Env = append(first.Env, "FLEXSH_PASSWORD=")
	finish(t, first).exits(0, "The admin password is")
	if found := lab.DefinitionIn(filepath.Join(scratch, "flexsh", "labs", "kept")); found != "kept" {
		t.Errorf("the state directory holds the lab %q", found)
	}
	flexsh(t, "--lab", definition, "-c", "volume show").exits(0, "later").lacks("password", "--reset")
	flexsh(t, "--lab", "kept", "-c", "volume show").exits(0, "later").lacks("--reset")
	flexsh(t, "--lab", "kept", "--reset", "-c", "rows").exits(2, "was built from a file")
	ok(t, os.WriteFile(definition, []byte(contents(t, definition)+"volume create added aggr1\n"), 0o600))
	flexsh(t, "--lab", definition, "-c", "volume show").exits(0, "later", "as it is now", "add --reset").lacks("added")
	flexsh(t, "--lab", definition, "--reset", "-c", "volume show").exits(0, "added").lacks("later", "add --reset")
}

func TestFaultyDefinitionIsNamedAndCanBeMended(t *testing.T) {
	t.Parallel()
	definition, dir := fileOf(t, "faulty.cmd", "# no cluster yet\nvolume show\n"), t.TempDir()
	flexsh(t, "--lab", definition, "--dir", dir, "-c", "rows").exits(1, `cannot build the lab "faulty"`, "faulty.cmd:2:")
	ok(t, os.WriteFile(definition, nil, 0o600))
	flexsh(t, "--lab", definition, "--dir", dir, "-c", "lab cluster show").exits(0, "This table is currently empty.")
}
