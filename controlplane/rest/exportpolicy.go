package rest

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
	"flexsh/datapath/spec"
)

type client struct {
	Match string `api:"match"`
}

// ruleLists is the part of a rule that is the same in a record and in a body.
type ruleLists struct {
	Clients   []client        `api:"clients"`
	Protocols []spec.Protocol `api:"protocols" enum:"any,nfs,nfs3,nfs4,cifs"`
	ReadOnly  []spec.Flavor   `api:"ro_rule" enum:"any,none,never,sys"`
	ReadWrite []spec.Flavor   `api:"rw_rule" enum:"any,none,never,sys"`
	Superuser []spec.Flavor   `api:"superuser" enum:"any,none,never,sys"`
	AllowSUID *bool           `api:"allow_suid"`
}

type rule struct {
	Index int `api:"index"`
	ruleLists
	Anonymous string `api:"anonymous_user"`
}

func describeRule(r model.ExportRule) rule {
	clients := each(r.ClientMatch, func(match string) client { return client{match} })
	return rule{r.Index, ruleLists{clients, r.Protocols, r.ReadOnly, r.ReadWrite, r.Superuser, &r.AllowSUID}, strconv.FormatUint(uint64(r.AnonUID), 10)}
}

type ruleChange struct {
	ruleLists
	Anonymous *uint32 `api:"anonymous_user" range:"0,4294967295"`
}

type ruleCreation struct {
	Index int `api:"index" range:"1,1000000000"`
	ruleChange
}

func (b ruleChange) settings(svm, policy string, index int) model.ExportRuleSettings {
	return model.ExportRuleSettings{
		Vserver: svm, Policy: policy, Index: index, ClientMatch: given(b.Clients, func(c client) string { return c.Match }),
		Protocols: b.Protocols, ReadOnly: b.ReadOnly, ReadWrite: b.ReadWrite, Superuser: b.Superuser, AnonUID: b.Anonymous, AllowSUID: b.AllowSUID,
	}
}

type policyRecord struct {
	ID    uint64    `api:"id,key"`
	Name  string    `api:"name,key"`
	SVM   reference `api:"svm"`
	Rules []rule    `api:"rules"`
}

type policyChange struct {
	Name  string         `api:"name"`
	Rules []ruleCreation `api:"rules"`
}

func (b policyChange) of(svm, policy string) model.ExportPolicyModify {
	return model.ExportPolicyModify{Vserver: svm, Name: policy, NewName: b.Name, Rules: given(b.Rules, func(r ruleCreation) model.ExportRuleSettings {
		return r.settings(svm, policy, r.Index)
	})}
}

type policyCreation struct {
	policyChange
	SVM reference `api:"svm"`
}

func lackingInRules(prefix string) string {
	return prefix + "allow_device_creation=true " + prefix + "allow_nfs_tls_only=false " + prefix + "chown_mode=restricted " + prefix + "ntfs_unix_security=fail"
}

var exportPolicies = api.Resource[policyRecord, policyCreation, policyChange]{
	Path: "protocols/nfs/export-policies", ID: []string{"id"}, Order: []string{"svm.name", "name"}, Lacks: lackingInRules("rules."),
	List: func(r *api.Request) ([]policyRecord, error) {
		return each(r.View.ExportPolicies(), func(p model.ExportPolicy) policyRecord {
			return policyRecord{p.ID, p.Name, reference{p.Vserver, p.VserverID}, given(p.Rules, describeRule)}
		}), nil
	},
	Create: func(r *api.Request, b policyCreation) (api.Created[policyRecord], error) {
		svm, err := owner(r, b.SVM)
		if err = cmp.Or(err, api.Missing("name", b.Name != "")); err == nil {
			err = r.Client.CreateExportPolicy(r.Ctx, svm, b.Name)
		}
		if ctx := context.WithoutCancel(r.Ctx); err == nil && b.Rules != nil {
			if err = r.Client.ModifyExportPolicy(ctx, b.of(svm, b.Name)); err != nil {
				err = errors.Join(err, r.Client.DeleteExportPolicy(ctx, svm, b.Name))
			}
		}
		return created[policyRecord](model.Job{}, "svm.name", svm, "name", b.Name), err
	},
	Modify: func(r *api.Request, p policyRecord, b policyChange) (model.Job, error) {
		return done(r.Client.ModifyExportPolicy(r.Ctx, b.of(p.SVM.Name, p.Name)))
	},
	Delete: func(r *api.Request, p policyRecord) (model.Job, error) {
		return done(r.Client.DeleteExportPolicy(r.Ctx, p.SVM.Name, p.Name))
	},
}

type ruleRecord struct {
	Index int `api:"index,key"`
	ruleLists
	Anonymous string    `api:"anonymous_user"`
	SVM       reference `api:"svm"`
	Policy    struct {
		ID   uint64 `api:"id"`
		Name string `api:"name"`
	} `api:"policy"`
}

// policiesInPath returns the policy that the path names, or with "*" all.
func policiesInPath(r *api.Request) ([]model.ExportPolicy, error) {
	all := slices.DeleteFunc(slices.Clone(r.View.ExportPolicies()), func(p model.ExportPolicy) bool { return r.SVM != "" && p.Vserver != r.SVM })
	if r.Parent == "*" {
		return all, nil
	}
	if p := first(all, func(p model.ExportPolicy) bool { return strconv.FormatUint(p.ID, 10) == r.Parent }); p.ID != 0 {
		return []model.ExportPolicy{p}, nil
	}
	return nil, model.Errorf(model.NotFound, "No export policy has the ID %.40q.", r.Parent)
}

var exportRules = api.Resource[ruleRecord, ruleCreation, ruleChange]{
	Path: "protocols/nfs/export-policies/{policy.id}/rules", ID: []string{"index"}, Order: []string{"policy.id"},
	Lacks: lackingInRules(""), ModifyOptions: []string{"new_index"},
	List: func(r *api.Request) (records []ruleRecord, _ error) {
		policies, err := policiesInPath(r)
		for _, p := range policies {
			for _, described := range each(p.Rules, describeRule) {
				record := ruleRecord{Index: described.Index, ruleLists: described.ruleLists, Anonymous: described.Anonymous, SVM: reference{p.Vserver, p.VserverID}}
				record.Policy.ID, record.Policy.Name = p.ID, p.Name
				records = append(records, record)
			}
		}
		return records, err
	},
	Create: func(r *api.Request, b ruleCreation) (made api.Created[ruleRecord], _ error) {
		policies, err := policiesInPath(r)
		if err := cmp.Or(err, api.Missing("policy.id", r.Parent != "*")); err != nil {
			return made, err
		}
		index, err := r.Client.CreateExportRule(r.Ctx, b.settings(policies[0].Vserver, policies[0].Name, b.Index))
		return created[ruleRecord](model.Job{}, "index", strconv.Itoa(index)), err
	},
	Modify: func(r *api.Request, old ruleRecord, b ruleChange) (model.Job, error) {
		index, err := r.Count("new_index")
		if index != 0 && !r.Single { // a move renumbers the other rules that the query has selected
			err = api.Errorf(api.CodeBadValue, "new_index", "Rules move one at a time. Name the rule in the path.")
		}
		if settings := b.settings(old.SVM.Name, old.Policy.Name, old.Index); err == nil {
			settings.NewIndex = changed(0, index)
			err = r.Client.ModifyExportRule(r.Ctx, settings)
		}
		return done(err)
	},
	Delete: func(r *api.Request, old ruleRecord) (model.Job, error) {
		return done(r.Client.DeleteExportRule(r.Ctx, old.SVM.Name, old.Policy.Name, old.Index))
	},
}
