package commands

import (
	"fmt"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
	"flexsh/datapath/spec"
	"flexsh/internal/safe"
)

// await follows a job that an operation started, and prints how it ended.
func (c *call) await(job model.Job, err error) error { return c.awaitSaying("Successful", job, err) }

func (c *call) awaitSaying(success string, job model.Job, err error) error {
	if job, err = c.watch(job, err); err == nil {
		c.succeeded(job, success)
	}
	return err
}

// watch shows a job's progress until it ends.
func (c *call) watch(job model.Job, err error) (model.Job, error) {
	if err != nil {
		return job, err
	}
	id, running := job.ID, safe.Line(fmt.Sprintf("[Job %d] Job is running: %s", job.ID, job.Description))
	c.terminal.Progress(running)
	job, err = c.Client.Wait(c.ctx, id, func(p spec.Progress) {
		if p != (spec.Progress{}) {
			c.terminal.Progress(fmt.Sprintf("[Job %d] Job is running: %s", id, progressText(p)))
		}
	})
	switch {
	case err != nil && c.ctx.Err() != nil:
		err = fmt.Errorf(`the wait was interrupted, and job %d goes on. Follow it with "job watch-progress -id %[1]d"`, id)
	case err != nil && job.State == model.JobFailure:
		err = fmt.Errorf("[Job %d] Job failed: %w", id, err)
	}
	return job, err
}

func (c *call) succeeded(job model.Job, text string) {
	if c.messagef("[Job %d] Job succeeded: %s", job.ID, text); job.Note != "" {
		c.notice("Warning: ", job.Note)
	}
}

func filesAndBytes(files, bytes uint64) string {
	if files == 1 {
		return "1 file, " + grammar.FormatSize(bytes)
	}
	return fmt.Sprintf("%d files, %s", files, grammar.FormatSize(bytes))
}

func progressText(p spec.Progress) string {
	switch {
	case p == spec.Progress{}:
		return ""
	case p.TotalFiles == 0:
		return filesAndBytes(p.Files, p.Bytes)
	}
	return filesAndBytes(p.Files, p.Bytes) + " of " + filesAndBytes(p.TotalFiles, p.TotalBytes)
}

// foreground declares -foreground, and returns await or its stand-in that does not wait.
func foreground(p *params) func(*call, model.Job, error) error {
	return foregroundWith(p, (*call).await)
}

func foregroundWith(p *params, await func(*call, model.Job, error) error) func(*call, model.Job, error) error {
	wait := true
	arg(p, &wait, "foreground", boolean, "Wait for the Job").byDefault("true").bare()
	return func(c *call, job model.Job, err error) error {
		if wait || err != nil {
			return await(c, job, err)
		}
		c.notice("Info: ", fmt.Sprintf("[Job %d] '%s' job queued", job.ID, c.Node.Path))
		return nil
	}
}

// awaitCounting is await for a job whose outcome includes how much it did.
func (c *call) awaitCounting(verb string, job model.Job, err error) error {
	if job, err = c.watch(job, err); err == nil {
		c.succeeded(job, fmt.Sprintf("Successful; %s %s", verb, filesAndBytes(job.Progress.Files, job.Progress.Bytes)))
	}
	return err
}
