package commands

import "flexsh/controlplane/model"

func volumeCheckFamily() family {
	return family{commands: []*command{
		action("volume check", "Verify a volume's structure, space, delegations and data", func(p *params) handler {
			volume := p.volume("")
			wait := foregroundWith(p, func(c *call, job model.Job, err error) error { return c.awaitCounting("checked", job, err) })
			return func(c *call) error {
				job, err := c.Client.CheckVolume(c.ctx, *volume)
				return wait(c, job, err)
			}
		}).actsOn("volume show").more("It reads every page of an origin and its snapshots, or of a cache, while clients go on. " +
			"The job fails if it finds damage, and names each file by its path from the volume's root. " +
			"It changes nothing, except that a cache drops damaged pages that its origin has."),
	}}
}
