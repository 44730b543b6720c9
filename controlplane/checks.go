package controlplane

import (
	"cmp"
	"regexp"

	"flexsh/controlplane/model"
)

func taken(what, name string) error {
	return model.Errorf(model.Duplicate, "%s %q exists already. Choose another name.", what, name)
}

// naming is the rule for one kind of name.
type naming struct {
	pattern *regexp.Regexp
	rule    string
}

var (
	clusterNaming = naming{regexp.MustCompile(`^[A-Za-z][\w-]{0,43}$`), "up to 44 letters, digits, - and _, with a letter first"}
	volumeNaming  = naming{regexp.MustCompile(`^[A-Za-z_]\w{0,202}$`), "up to 203 letters, digits and _, not beginning with a digit"}
	generalNaming = naming{regexp.MustCompile(`^\w[\w.-]{0,126}$`), "up to 127 letters, digits, ., - and _, beginning with a letter or a digit"}
)

func (n naming) check(what, name string) error {
	if !n.pattern.MatchString(name) {
		return model.Errorf(model.Invalid, "%q cannot name %s. Use %s.", name, what, n.rule)
	}
	return nil
}

const maxText = 1023

// checkText bounds comments and the like.
func checkText(texts ...string) error {
	for _, text := range texts {
		if len(text) > maxText {
			return model.Errorf(model.Invalid, "A comment or label can have at most %d bytes. Shorten it.", maxText)
		}
	}
	return nil
}

func between[T cmp.Ordered](what string, v, low, high T, bounds string) error {
	if v < low || v > high {
		return model.Errorf(model.Invalid, "The %s must be %s.", what, bounds)
	}
	return nil
}
