package controlplane

import (
	"cmp"
	"context"
	"slices"

	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

func putPolicy(tx *state.Tx, v vserverRow, name string) {
	policies.Put(tx, state.Key(v.Name, name), model.ExportPolicy{ID: next(tx, "export-policy"), Name: name, Vserver: v.Name, VserverID: v.ID})
}

func policyNamed(s *state.State, vserver, name string) (model.ExportPolicy, error) {
	if _, err := dataVserver(s, vserver); err != nil {
		return model.ExportPolicy{}, err
	}
	return lookup(s, policies, state.Key(vserver, name), "Export policy", name, "vserver export-policy show")
}

// CreateExportPolicy creates a policy without rules.
func (c *Client) CreateExportPolicy(ctx context.Context, vserver, name string) error {
	return c.change(ctx, vserver, func(tx *state.Tx) error {
		v, err := dataVserver(tx.State, vserver)
		if _, exists := policies.Get(tx.State, state.Key(vserver, name)); exists {
			return taken("Export policy", name)
		}
		putPolicy(tx, v, name)
		return cmp.Or(err, generalNaming.check("an export policy", name))
	})
}

// DeleteExportPolicy deletes a policy that no volume uses.
func (c *Client) DeleteExportPolicy(ctx context.Context, vserver, name string) error {
	return c.change(ctx, vserver, func(tx *state.Tx) error {
		_, err := policyNamed(tx.State, vserver, name)
		if err == nil && name == model.DefaultExportPolicy {
			return model.Errorf(model.Invalid, "The default export policy cannot be deleted. Delete its rules instead.")
		}
		if v, used := volumes.First(tx.State, func(v model.Volume) bool { return v.Vserver == vserver && v.ExportPolicy == name }); used {
			return model.Errorf(model.InUse, `Volume %q uses export policy %q. Give it another with "volume modify -policy" first.`, v.Name, name)
		}
		policies.Delete(tx, state.Key(vserver, name))
		return err
	})
}

// ModifyExportPolicy renames a policy or replaces all its rules, wholly or not at all.
func (c *Client) ModifyExportPolicy(ctx context.Context, r model.ExportPolicyModify) error {
	return c.change(ctx, r.Vserver, func(tx *state.Tx) error {
		p, err := policyNamed(tx.State, r.Vserver, r.Name)
		if err == nil && r.Rules != nil {
			p.Rules, err = ruleList(r.Rules)
		}
		if err == nil && r.NewName != "" && r.NewName != p.Name {
			err = renamePolicy(tx, &p, r.NewName)
		}
		policies.Put(tx, state.Key(p.Vserver, p.Name), p)
		return err
	})
}

func ruleList(settings []model.ExportRuleSettings) (rules []model.ExportRule, err error) {
	if err := checkRuleCount(len(settings)); err != nil {
		return nil, err
	}
	last := 0
	for _, s := range settings {
		rule := defaultRule(cmp.Or(s.Index, last+1))
		if err := applyRule(rule, s); err != nil {
			return nil, err
		}
		if slices.ContainsFunc(rules, func(r model.ExportRule) bool { return r.Index == rule.Index }) {
			return nil, model.Errorf(model.Duplicate, "Two rules have the index %d. Give each its own, or leave the indexes out.", rule.Index)
		}
		rules, last = append(rules, *rule), max(last, rule.Index)
	}
	slices.SortFunc(rules, func(a, b model.ExportRule) int { return a.Index - b.Index })
	return rules, nil
}

func renamePolicy(tx *state.Tx, p *model.ExportPolicy, name string) error {
	if p.Name == model.DefaultExportPolicy {
		return model.Errorf(model.Invalid, "The default export policy cannot be renamed. Create another instead.")
	}
	if _, exists := policies.Get(tx.State, state.Key(p.Vserver, name)); exists {
		return taken("Export policy", name)
	}
	for _, v := range volumes.Where(tx.State, func(v model.Volume) bool { return v.Vserver == p.Vserver && v.ExportPolicy == p.Name }) {
		v.ExportPolicy = name
		volumes.Put(tx, v.ID, v)
	}
	policies.Delete(tx, state.Key(p.Vserver, p.Name))
	p.Name = name
	return generalNaming.check("an export policy", name)
}
