package commands

import (
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

var objectName = grammar.Among(grammar.Enum(model.VolumeObject, model.FlexCacheObject))

type counterRow struct {
	sample   model.Sample
	instance model.Instance
	model.Counter
}

// alternatives is names separated by "|" or commas.
func alternatives(item grammar.Type[string]) grammar.Type[[]string] {
	t := grammar.ListOf(item)
	parse := t.Parse
	t.Parse = func(w grammar.Word) ([]string, error) {
		w.Pattern = strings.ReplaceAll(w.Text, "|", ",")
		return parse(w)
	}
	return t
}

func statisticsFamily() family {
	sampleID := func(p *params) *string {
		id := new(string)
		arg(p, id, "sample-id", text, "Sample Identifier").positional()
		return id
	}
	return family{
		directories: map[string]string{"statistics": "Count what volumes and caches do", "statistics samples": "Manage samples"},
		commands: []*command{
			inquiry("statistics show", "Display counters, as they stand or over a sample", layout{
				columns: []column{{"counter", "Counter", 48}, {"value", "Value", 20}},
				section: func(get func(string) string) string {
					head := "Object: " + get("object") + "\nInstance: " + get("instance")
					if get("start-time") != "-" {
						head += "\nStart-time: " + get("start-time") + "\nEnd-time: " + get("end-time")
					}
					return head + "\nScope: " + get("vserver") + "\n"
				},
			}, func(p *params) func(*call) ([]counterRow, error) {
				id := sampleID(p)
				return func(c *call) ([]counterRow, error) { return listCounters(c, *id) }
			}, func(r *recorder, x counterRow) {
				put(r, "object", objectName, "Object", x.instance.Object)
				put(r, "instance", volumeName, "Instance", x.instance.Volume.Name)
				put(r, "counter", text, "Counter", x.Name)
				put(r, "vserver", vserverName, "Vserver", x.instance.Volume.Vserver).key()
				put(r, "value", count, "Value", x.Value)
				put(r, "start-time", moment, "Start Time", x.sample.Start)
				put(r, "end-time", moment, "End Time", x.sample.Stop)
			}).more("With -sample-id, or with neither that nor -object when there is a sample, it shows what each counter gained during the sample."),
			action("statistics start", "Begin a sample", func(p *params) handler {
				var f model.SampleFilter
				id := sampleID(p)
				arg(p, &f.Objects, "object", alternatives(objectName), "Objects")
				arg(p, &f.Instances, "instance", alternatives(volumeName), "Volumes")
				arg(p, &f.Counters, "counter", alternatives(text), "Counters")
				arg(p, &f.Vserver, "vserver", vserverName, "Vserver")
				return func(c *call) error {
					sample, err := c.Client.StartSample(c.ctx, *id, f)
					if err == nil {
						c.message("Statistics collection is being started for Sample-id: " + sample.ID)
					}
					return err
				}
			}),
			action("statistics stop", "End a sample, by default the latest", func(p *params) handler {
				id := sampleID(p)
				return func(c *call) error {
					sample, err := c.Client.StopSample(c.ctx, *id)
					if err == nil {
						c.message("Statistics collection is being stopped for Sample-id: " + sample.ID)
					}
					return err
				}
			}),
			show("statistics samples show", "Display samples", layout{columns: []column{{"sample-id", "Sample ID", 20}, {"start-time", "Start Time", 19}, {"stop-time", "Stop Time", 19}}},
				fromView(view.Samples), func(r *recorder, s model.Sample) {
					put(r, "sample-id", text, "Sample Identifier", s.ID).key()
					put(r, "start-time", moment, "Start Time", s.Start)
					put(r, "stop-time", moment, "Stop Time", s.Stop)
				}),
			action("statistics samples delete", "Delete a sample", func(p *params) handler {
				var id string
				arg(p, &id, "sample-id", text, "Sample Identifier").key()
				return func(c *call) error { return c.Client.DeleteSample(c.ctx, id) }
			}).deletes("statistics samples show"),
		},
	}
}

func listCounters(c *call, id string) (rows []counterRow, err error) {
	var sample model.Sample
	var instances []model.Instance
	if id != "" || !c.needsQuery("object") && len(c.Client.LocalView().Samples()) > 0 {
		if sample, instances, err = c.Client.SampleStatistics(c.ctx, id); sample.Stop.IsZero() {
			sample.Stop = c.Client.Now()
		}
	} else {
		instances, err = c.Client.Statistics(c.ctx, model.SampleFilter{})
	}
	for _, instance := range instances {
		for _, counter := range instance.Counters {
			rows = append(rows, counterRow{sample, instance, counter})
		}
	}
	return rows, err
}
