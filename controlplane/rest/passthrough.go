package rest

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

// Shell runs the commands of /api/private/cli, and audits them.
type Shell interface {
	// Run runs one command.
	Run(ctx context.Context, as *controlplane.Client, c model.Command) (model.CommandOutput, error)
	// RunScript runs command lines, and returns what they printed.
	RunScript(ctx context.Context, as *controlplane.Client, script string) (string, error)
}

var verbs = map[string]model.CommandVerb{
	http.MethodGet: model.ShowVerb, http.MethodPost: model.CreateVerb, http.MethodPatch: model.ModifyVerb, http.MethodDelete: model.DeleteVerb,
}

// startIndex is where a page of a show begins.
const startIndex = "start.index"

func (s *server) passthrough(w http.ResponseWriter, r *http.Request, as *controlplane.Client, path []string) error {
	if listed, err := api.Allow(w, r, either(len(path) == 0, []string{http.MethodPost}, slices.Sorted(maps.Keys(verbs)))...); !listed {
		return err
	}
	query, queryErr := api.Query(r)
	body, err := api.ReadBody(w, r)
	if _, svm := api.Tunnel(r); svm != "" {
		err = api.Errorf(api.CodeUnsupported, "", "The passthrough takes no X-Dot-SVM header. Give the command a vserver instead.")
	}
	var reply api.Reply
	switch err = cmp.Or(queryErr, err); {
	case err != nil:
	case len(path) == 0:
		reply, err = s.runScript(r.Context(), as, query, body)
	default:
		reply, err = s.runCommand(r, as, model.Command{Path: path, Verb: verbs[r.Method]}, query, body)
	}
	if err == nil {
		api.Write(w, r, http.StatusOK, reply)
	}
	return err
}

func (s *server) runScript(ctx context.Context, as *controlplane.Client, query url.Values, body api.Body) (api.Reply, error) {
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if name != "return_timeout" && name != "return_records" {
			return api.Reply{}, api.Errorf(api.CodeBadValue, name, `A command line takes no %.70q. Put everything in "input", which may begin with "set diagnostic;".`, name)
		}
	}
	if len(body) != 1 || body[0].Path != "input" || len(body[0].Values) != 1 {
		return api.Reply{}, api.Errorf(api.CodeBadValue, "input", `The body must be {"input": "a command line"}.`)
	}
	output, err := s.Shell.RunScript(ctx, as, body[0].Values[0])
	return api.Reply{Output: &output}, err
}

func (s *server) runCommand(r *http.Request, as *controlplane.Client, c model.Command, query url.Values, body api.Body) (reply api.Reply, _ error) {
	limit, limitErr := api.Number(query, "max_records", 1, api.MaxRecords)
	withRecords, flagErr := api.Flag(query, "return_records", true)
	start, err := api.Number(query, startIndex, 0, 0)
	c.Privilege, c.Fields = query.Get("privilege_level"), api.List(query, "fields")
	for _, name := range slices.Sorted(maps.Keys(query)) {
		if c.Verb != model.ShowVerb && (name == "max_records" || name == startIndex) {
			err = api.Errorf(api.CodeBadValue, name, "%s does not limit a change, which acts on all that the query selects. Leave it out.", name)
		}
		// A command ends with its job, so there is nothing for return_timeout to cut short.
		if !slices.Contains([]string{"fields", "max_records", "privilege_level", "return_records", "return_timeout", startIndex}, name) {
			c.Queries = append(c.Queries, model.Argument{Name: name, Values: query[name]})
		}
	}
	for _, m := range body {
		if c.Values = append(c.Values, model.Argument{Name: m.Path, Values: m.Values}); m.Objects != nil {
			err = api.Errorf(api.CodeBadValue, m.Path, "A command's parameter takes a value or a list of values.")
		}
	}
	if err := cmp.Or(limitErr, flagErr, err); err != nil {
		return reply, err
	}
	out, err := s.Shell.Run(r.Context(), as, c)
	if reply.CLIOutput = out.Text; c.Verb != model.ShowVerb {
		reply.Records = out.Records
		return reply, err
	}
	reply.Links = api.SelfLink(r)
	page := out.Records[min(start, len(out.Records)):]
	if limit = min(limit, api.MaxRecords); len(page) > limit {
		query.Set(startIndex, strconv.Itoa(start+limit))
		reply.Links.Next, page = api.LinkTo(r, query), page[:limit]
	}
	if reply.Count = new(len(page)); withRecords {
		reply.Records = append([]json.RawMessage{}, page...)
	}
	return reply, err
}
