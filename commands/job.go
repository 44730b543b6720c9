package commands

import (
	"flexsh/commands/internal/grammar"
	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
)

var (
	jobState = grammar.Enum(model.JobRunning, model.JobSuccess, model.JobFailure)
	severity = grammar.Enum(spec.Emergency, spec.Alert, spec.Error, spec.Notice, spec.Informational, "DEBUG")
)

func jobFamily() family {
	return family{
		directories: map[string]string{"job": "Follow long operations", "event": "What has happened", "event log": "The event log"},
		commands: []*command{
			show("job show", "Display jobs", layout{
				positional: "id",
				columns:    []column{{"id", "Job ID", 6}, {"name", "Name", 20}, {"vserver", "Owning\nVserver", 10}, {"node", "Node", 14}, {"state", "State", 10}},
				detail:     func(get func(string) string) string { return "       Description: " + get("description") },
			}, func(c *call) ([]model.Job, error) { return c.Client.Jobs(c.ctx) }, func(r *recorder, j model.Job) {
				outcome := j.Note
				if j.Error != nil {
					outcome = j.Error.Message
				}
				put(r, "id", count, "Job ID", j.ID).key()
				put(r, "vserver", vserverName, "Owning Vserver", j.Vserver)
				put(r, "name", text, "Name", j.Name)
				put(r, "description", text, "Description", j.Description)
				put(r, "node", nodeName, "Node", j.Node)
				put(r, "starttime", moment, "Start Time", j.Start)
				put(r, "endtime", moment, "End Time", j.End)
				put(r, "state", jobState, "State", j.State)
				put(r, "completion", text, "Completion String", outcome)
				put(r, "progress", text, "Execution Progress", progressText(j.Progress))
				put(r, "files", count, "Files Done", j.Progress.Files)
				put(r, "bytes", size, "Data Done", j.Progress.Bytes)
				put(r, "uuid", text, "UUID", j.UUID)
			}),
			action("job watch-progress", "Wait for a job, showing its progress", func(p *params) handler {
				var job model.Job
				arg(p, &job.ID, "id", count, "Job ID").key()
				return func(c *call) error { return c.await(job, nil) }
			}).reads(),
			action("job stop", "Stop a prepopulation, a flush, a check or the turning off of write-back", func(p *params) handler {
				var id uint64
				arg(p, &id, "id", count, "Job ID").key()
				return func(c *call) error { return c.Client.StopJob(c.ctx, id) }
			}),
			show("event log show", "Display events, newest first", layout{columns: []column{
				{"time", "Time", 19}, {"node", "Node", 16}, {"severity", "Severity", 13}, {"event", "Event", 27},
			}}, fromNodes((*controlplane.Client).Events), func(r *recorder, e model.Event) {
				put(r, "node", nodeName, "Node", e.Node)
				put(r, "time", moment, "Time", e.Time).key()
				put(r, "severity", severity, "Severity", e.Severity)
				put(r, "message-name", text, "Message Name", e.Name).alias("messagename")
				put(r, "event", text, "Event", e.Name+": "+e.Text)
			}),
		},
	}
}
