package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestTheManPageHasEverySubcommandAndFlag(t *testing.T) {
	page := strings.ReplaceAll(contents(t, "package/flexsh.1"), `\-`, "-")
	named := regexp.MustCompile(`(?m)--[a-z-]+|^  flexsh [a-z]+`).FindAllString(usage, -1)
	for _, name := range named {
		if !strings.Contains(page, strings.TrimSpace(name)) {
			t.Errorf("the man page lacks %s", name)
		}
	}
	if len(named) < 20 {
		t.Errorf("the usage names only %q", named)
	}
}
