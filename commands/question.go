package commands

import (
	"errors"
	"fmt"
	"strings"

	"flexsh/internal/cmdline"
	"flexsh/internal/safe"
)

// confirm warns, and returns errDeclined unless the user wants to go on.
func (c *call) confirm(warning string) error {
	return c.askYes(Confirm, warning, "Do you want to continue?")
}

// askYes puts a question that follows a warning, or else ends one.
func (c *call) askYes(kind QuestionKind, warning, question string) error {
	if !c.confirmations {
		return nil
	}
	if warning == "" {
		c.message("")
		question = "Warning: " + question
	} else {
		c.notice("Warning: ", warning)
	}
	for {
		answer, err := c.terminal.Ask(Question{kind, safe.Line(question) + " {y|n}: "})
		if errors.Is(err, ErrNoAnswer) {
			return fmt.Errorf(`the question got %w. Put "y" on the next line, or run "set -confirmations off" first`, err)
		}
		if err != nil {
			return err
		}
		if yes, ok := cmdline.ParseAnswer(answer); ok && yes {
			return nil
		} else if ok {
			return errDeclined
		}
	}
}

// askHidden asks for a secret. Instead says how a script can avoid the question.
func (c *call) askHidden(kind QuestionKind, prompt, instead string) (string, error) {
	c.unasked = 0
	answer, err := c.terminal.Ask(Question{kind, prompt})
	if errors.Is(err, ErrNoAnswer) {
		err = fmt.Errorf("%q got %w. %s", strings.TrimSpace(prompt), err, instead)
	}
	return answer, err
}

// askSecret asks for a secret twice.
func (c *call) askSecret(kind QuestionKind, prompt, again, instead string) (string, error) {
	var answers [2]string
	for i, text := range []string{prompt, again} {
		var err error
		if answers[i], err = c.askHidden(kind, text, instead); err != nil {
			return "", err
		}
	}
	if answers[0] != answers[1] {
		return "", errors.New("the two entries differ; run the command again")
	}
	return answers[0], nil
}
