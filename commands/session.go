package commands

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/commands/internal/render"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/internal/cmdline"
	"flexsh/internal/hosting"
	"flexsh/internal/safe"
)

// maxHistory is how many lines "history" keeps.
const maxHistory = 1000

// session is a Session in this process.
type session struct {
	// Client is the cluster, as the session's user. A console takes it from its Host, and may have none.
	Client *controlplane.Client
	// Console is zero for a user on the network.
	hosting.Console
	JSON  bool
	table *table
	position
	settings
	history []string
	// forgotten counts the lines dropped from the start of history.
	forgotten int
	// unasked is how many hidden prompts the last command might have put and did not.
	// A script or a paste may have their answers next, which must be neither shown nor kept.
	unasked int
}

// NewConsole returns a session at the console of one of this program's nodes or labs. Other sessions begin at a Door.
func NewConsole(at hosting.Console, asJSON bool) Session {
	s := newSession(nil, asJSON)
	s.Console = at
	return s
}

// newSession returns a session at the root directory, with admin privilege.
func newSession(as *controlplane.Client, asJSON bool) *session {
	return &session{Client: as, JSON: asJSON, table: theTable(), position: theTable().start(), settings: defaultSettings()}
}

// promptName returns the name that the prompt begins with.
func (s *session) promptName() string {
	switch {
	case s.Client == nil:
		return s.Cluster
	case s.Client.Caller().Role == model.RoleVsadmin:
		return s.Client.Caller().Vserver
	}
	return s.Client.LocalView().Cluster().Name
}

func (s *session) result(r Result) Result {
	s.refresh()
	r.Prompt, r.ActiveHelp = s.promptName()+"::"+s.Dir.Path, s.activeHelp
	if s.Privilege > grammar.Admin {
		r.Prompt += "*"
	}
	r.Prompt += "> "
	return r
}

func (s *session) Run(ctx context.Context, line string, t Terminal) Result {
	c := &call{ctx: ctx, session: s, terminal: t}
	s.refresh()
	var r Result
	if s.unasked > 0 && CanBeSecret(line) {
		s.unasked--
		return s.result(c.fail(r, nil, &grammar.Error{Text: "That line is not a command. It may be a secret that the last command did not ask for, so it is neither shown nor kept."}))
	}
	s.unasked = 0
	prompt, line, prompted := cmdline.CutPrompt(line)
	if prompted {
		if err := s.follow(prompt); err != nil {
			return s.result(c.fail(r, nil, err))
		}
	}
	r.Remembered = strings.TrimSpace(s.table.Redact(s.Place, line))
	return s.result(c.runLine(line, r))
}

// follow moves the session to where a prompt in a script says it is.
func (s *session) follow(p cmdline.Prompt) error {
	moved := p.Name != "" && p.Name != s.promptName()
	if moved {
		if s.Lab == nil {
			return fmt.Errorf("the line's prompt names %q, and this session is on %q; remove the prompt", p.Name, s.promptName())
		}
		if err := s.connect(p.Name); err != nil {
			return err
		}
	}
	return s.position.follow(s.table, p, moved)
}

// connect moves the session to a cluster of its lab, or to the one with a Vserver of that name.
func (s *session) connect(name string) error {
	cluster, vserver := name, ""
	if s.Lab.Host(name) == nil {
		all := s.Lab.Endpoints()
		i := slices.IndexFunc(all, func(e hosting.Endpoint) bool { return e.Vserver == name })
		if i < 0 {
			return noLabCluster(s.Lab, name)
		}
		cluster, vserver = all[i].Cluster, name
	}
	s.Cluster, s.vserver, s.node = cluster, vserver, ""
	s.refresh()
	return nil
}

func (s *session) Recall(lines []string) {
	for _, line := range lines {
		s.remember(line)
	}
}

func (s *session) remember(line string) {
	if s.history = append(s.history, line); len(s.history) > maxHistory {
		s.history, s.forgotten = s.history[1:], s.forgotten+1
	}
}

func (c *call) runLine(line string, r Result) Result {
	commands, err := grammar.Split(line)
	if err != nil {
		return c.fail(r, nil, &grammar.Error{Text: grammar.Sentence(err.Error())})
	}
	kept := false
	for _, words := range commands {
		if len(words) == 0 {
			continue
		}
		if grammar.AsksHelp(words) {
			r.Remembered = ""
			if err := c.help(words); err != nil {
				r = c.fail(r, nil, err)
			}
			continue
		}
		inv, err := c.table.Parse(c.Place, words)
		if !kept && (inv == nil || inv.Node.Path != "redo") {
			c.remember(r.Remembered)
			kept = true
		}
		if c.unasked = c.table.secretsOf(inv); err == nil {
			err = c.invoke(inv, line[words[inv.Named-1].End:words[len(words)-1].End], words[0])
		}
		if again, ok := errors.AsType[redoError](err); ok {
			c.message(again.line)
			r.Remembered = again.line
			r, err = c.runLine(again.line, r), nil
		}
		if r.Exit = r.Exit || errors.Is(err, errExit); r.Exit {
			break
		}
		if err != nil && !errors.Is(err, errDeclined) {
			r = c.fail(r, inv, err)
		}
		if r.Stop || c.ctx.Err() != nil {
			break
		}
	}
	return r
}

// fail prints an error in ONTAP's form.
func (c *call) fail(r Result, inv *grammar.Invocation, err error) Result {
	if c.failure == nil {
		c.failure = err
	}
	text := err.Error()
	if _, syntax := errors.AsType[*grammar.Error](err); !syntax {
		what := "command"
		if inv != nil && inv.Node.Command != nil && c.table.byPath[inv.Node.Path].listing != nil {
			what = "show"
		}
		if errors.Is(err, context.Canceled) {
			text = "it was interrupted"
		}
		if text = what + " failed: " + grammar.Sentence(text); model.KindOf(err) == model.NotFound {
			text += c.nearestName(inv)
		}
	}
	columns, _ := c.terminal.Size()
	c.terminal.Print(Failure, "\n"+render.Wrap("Error: ", safe.Lines(text), columns))
	r.Failed, r.Stop = true, c.stopOnError
	return r
}

// invoke runs one command. Arguments are as typed, and first is the first word of its name.
func (c *call) invoke(inv *grammar.Invocation, arguments string, first grammar.Word) error {
	if inv.Node.Command == nil {
		c.Dir = inv.Node
		return nil
	}
	cmd := c.table.byPath[inv.Node.Path]
	c.Invocation, c.shown, c.quit = inv, 0, false
	switch c.refresh(); {
	case cmd.scope == onHost && c.Host == nil && c.Lab == nil:
		return errors.New(`this command works only at a node's own console; run "flexsh --dir DIR" on its host`)
	case cmd.scope == onLab && c.Lab == nil:
		return errors.New(`lab commands work only at the lab's own console; run "flexsh" on its machine`)
	case c.Client == nil && (cmd.scope == onCluster || cmd.scope == onHost && c.Lab != nil):
		return c.noCluster()
	}
	// ONTAP spells a command out when it was reached in these two ways.
	if word := strings.ToLower(first.Text); c.Dir == c.table.Root && (word == "net" || strings.HasPrefix(cmd.Path, "volume flexcache ") && word[0] == 'f') {
		c.message("  (" + cmd.Path + ")")
	}
	if cmd.listing != nil {
		err := c.show(cmd.listing)
		for _, node := range c.silent {
			c.notice("Warning: ", fmt.Sprintf(`Unable to list entries on node %q, which does not answer. See "cluster show".`, node))
		}
		if cmd.scope == onCluster && !c.Client.HasLeader() {
			c.notice("Warning: ", "The cluster has no leader, so what this node shows may be out of date.")
		}
		return err
	}
	err := c.act(cmd)
	if cmd.scope == onHost {
		c.refresh() // the node has restarted
	}
	if client := c.Client; client != nil && (cmd.scope == onCluster || cmd.scope == onHost) && !cmd.harmless && !errors.Is(err, errDeclined) {
		client.Audit(c.table.Redact(grammar.Place{Dir: c.table.Root}, cmd.Path+arguments), err)
	}
	return err
}

// refresh follows a console's node through restarts, and in a lab moves to one that is running.
func (s *session) refresh() {
	if s.Lab != nil && s.Cluster != "" {
		s.Host = s.Lab.Host(s.Cluster)
	}
	if s.Host != nil {
		s.Client = s.Host.Console()
	}
}

// noCluster says why a session has no cluster.
func (s *session) noCluster() error {
	switch {
	case s.Lab == nil:
		return errors.New(`this node belongs to no cluster yet. Found one with "cluster create", or run "cluster join-secret show" here and "cluster add-node" on a member`)
	case s.Cluster == "":
		return errors.New(`the lab has no cluster yet; add one with "lab cluster create -cluster cluster1"`)
	}
	return fmt.Errorf(`every node of cluster %q is halted; start one with "lab node start"`, s.Cluster)
}
