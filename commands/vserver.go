package commands

import (
	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

var (
	vserverType   = grammar.Enum(model.DataVserver, model.AdminVserver, model.NodeVserver, model.SystemVserver)
	runState      = grammar.Switch("running", "stopped")
	securityStyle = grammar.Enum("unix", "ntfs", "mixed")
)

func vserverFamily() family {
	run := func(path, help string, running bool) *command {
		return action(path, help, func(p *params) handler {
			r := model.VserverModify{Running: &running}
			arg(p, &r.Name, "vserver", vserverName, "Vserver Name").key()
			return func(c *call) error { return c.Client.ModifyVserver(c.ctx, r) }
		}).actsOn("vserver show")
	}
	return family{
		directories: map[string]string{"vserver": "Manage Vservers (SVMs)"},
		commands: []*command{
			show("vserver show", "Display Vservers", layout{positional: "vserver", columns: []column{
				{"vserver", "Vserver", 11}, {"type", "Type", 7}, {"subtype", "Subtype", 10}, {"admin-state", "Admin\nState", 10},
				{"operational-state", "Operational\nState", 11}, {"rootvolume", "Root\nVolume", 10}, {"aggregate", "Aggregate", 10},
			}, views: map[string][]column{"protocols": {{"vserver", "Vserver", 11}, {"protocols-served", "Protocols", 0}}}},
				fromView(view.Vservers), describeVserver),
			action("vserver create", "Create a Vserver and its root volume", func(p *params) handler {
				var r model.VserverCreate
				arg(p, &r.Name, "vserver", unusedName, "Vserver Name").key()
				fixed(p, "subtype", grammar.Enum("default", "dp-destination", "sync-source"), "Vserver Subtype", "default")
				arg(p, &r.RootVolume, "rootvolume", unusedName, "Root Volume")
				arg(p, &r.Aggregate, "aggregate", aggregateName, "Aggregate of the Root Volume")
				arg(p, &r.SecurityStyle, "rootvolume-security-style", grammar.Only(securityStyle, "unix"), "Root Volume Security Style").byDefault("unix")
				arg(p, &r.Language, "language", text, "Language Code").byDefault("C.UTF-8")
				arg(p, &r.Comment, "comment", text, "Comment")
				arg(p, &r.IPspace, "ipspace", ipspaceName, "IPspace").byDefault(model.DefaultIPspace)
				return func(c *call) error {
					job, err := c.Client.CreateVserver(c.ctx, r)
					return c.awaitSaying("Vserver creation completed", job, err)
				}
			}).more(`Clients can reach it once it has "vserver nfs create" and an export rule.`),
			action("vserver modify", "Change a Vserver", func(p *params) handler {
				var r model.VserverModify
				arg(p, &r.Name, "vserver", vserverName, "Vserver Name").key()
				opt(p, &r.Language, "language", text, "Language Code")
				opt(p, &r.Comment, "comment", text, "Comment")
				opt(p, &r.Running, "admin-state", runState, "Admin State")
				return func(c *call) error { return c.Client.ModifyVserver(c.ctx, r) }
			}).modifies("vserver show"),
			run("vserver start", "Start serving a Vserver's clients", true),
			run("vserver stop", "Stop serving a Vserver's clients", false),
			action("vserver delete", "Delete a Vserver that has only its root volume", func(p *params) handler {
				var name string
				arg(p, &name, "vserver", vserverName, "Vserver Name").key()
				wait := foreground(p)
				return func(c *call) error {
					job, err := c.Client.DeleteVserver(c.ctx, name)
					return wait(c, job, err)
				}
			}).deletes("vserver show"),
		},
	}
}

func describeVserver(r *recorder, v model.Vserver) {
	data := v.Type == model.DataVserver
	put(r, "vserver", vserverName, "Vserver", v.Name).key()
	put(r, "type", vserverType, "Vserver Type", v.Type)
	put(r, "subtype", text, "Vserver Subtype", "default").when(data)
	put(r, "uuid", text, "Vserver UUID", v.ID)
	put(r, "rootvolume", volumeName, "Root Volume", v.RootVolume)
	put(r, "aggregate", aggregateName, "Aggregate", v.Aggregate)
	put(r, "language", text, "Default Volume Language Code", v.Language)
	put(r, "comment", text, "Comment", v.Comment)
	put(r, "admin-state", runState, "Vserver Admin State", v.Running).when(data)
	put(r, "operational-state", runState, "Vserver Operational State", v.Running).when(data)
	put(r, "protocols-served", texts, "Protocols", protocolsOf(v)).when(protocolsOf(v) != nil)
	put(r, "ipspace", ipspaceName, "IPspace Name", v.IPspace)
}
