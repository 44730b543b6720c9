package api

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"slices"
	"time"

	"flexsh/controlplane/model"
)

// outcome is what a change has done so far.
type outcome struct {
	Reply
	status int
	codes  Codes
	// deadline ends the wait for jobs.
	deadline time.Time
	waits    bool
}

// write carries out a POST, a PATCH or a DELETE, and audits it.
func (x exchange[R, C, M]) write() {
	out := outcome{status: http.StatusOK}
	body, err := ReadBody(x.w, x.http)
	if err == nil {
		err = x.change(&out, body)
	}
	x.Client.Audit(auditText(x.http, body), err)
	if err != nil {
		out.fail(x.w, x.http, out.codes.refusal(err))
		return
	}
	Write(x.w, x.http, out.status, out.Reply)
}

func (x exchange[R, C, M]) change(out *outcome, body Body) (err error) {
	if x.query, err = Query(x.http); err != nil {
		return err
	}
	patience, timeoutErr := timeout(x.query, 0)
	withRecords, err := x.Flag("return_records", false)
	if err := cmp.Or(timeoutErr, err, x.confine(true)); err != nil {
		return err
	}
	out.deadline, out.waits = time.Now().Add(patience), patience > 0
	switch x.http.Method {
	case http.MethodPost:
		out.codes, out.status = x.CreateCodes, http.StatusCreated
		return x.post(out, body, withRecords)
	case http.MethodPatch:
		out.codes = x.ModifyCodes
		return x.forEach(out, x.ModifyOptions, func(record R) (model.Job, error) {
			var m M
			if err := (decoder{x.record, x.lacks, reflect.ValueOf(record)}).fill(x.modify, reflect.ValueOf(&m).Elem(), body); err != nil {
				return model.Job{}, err
			}
			return x.Modify(x.Request, record, m)
		})
	}
	if out.codes = x.DeleteCodes; len(body) > 0 {
		return unknownArgument(body[0].Path)
	}
	return x.forEach(out, x.DeleteOptions, func(record R) (model.Job, error) { return x.Delete(x.Request, record) })
}

func reservedInWrite(name string) bool { return name == "return_records" || name == "return_timeout" }

func (x exchange[R, C, M]) post(out *outcome, body Body, withRecords bool) error {
	for name := range x.query {
		if !reservedInWrite(name) {
			return unknownArgument(name)
		}
	}
	if path, value := Tunnel(x.http); x.create.find(path) != nil {
		if at := slices.IndexFunc(body, func(m Member) bool { return within(m.Path, "svm") }); at < 0 {
			body = append(slices.Clip(body), Member{Path: path, Values: []string{value}})
		} else if body[at].Path != path || !slices.Equal(body[at].Values, []string{value}) {
			return Errorf(CodeBadValue, body[at].Path, "The SVM is named in both a header and the body. Leave one out.")
		}
	}
	var c C
	if err := (decoder{record: x.record, lacks: x.lacks}).fill(x.create, reflect.ValueOf(&c).Elem(), body); err != nil {
		return err
	}
	made, err := x.Create(x.Request, c)
	if err == nil {
		out.Job, err = x.follow(out, made.Job)
	}
	if err != nil {
		return err
	}
	where := url.Values{}
	for path, value := range made.Where {
		where.Set(path, value)
		x.filters = append(x.filters, exactly(x.record.mustFind(path), value))
	}
	var s selection
	if withRecords = withRecords || made.Reveal != nil; withRecords {
		s, _ = x.fields("*") // the query names none
	}
	// A record that its job has yet to make, or that is gone again, can only be searched for.
	x.View = x.Client.LocalView()
	found, _ := x.matching()
	x.w.Header().Set("Location", LinkTo(x.http, where).Href)
	for _, record := range found[:min(len(found), 1)] {
		if x.w.Header().Set("Location", x.href(reflect.ValueOf(record))); made.Reveal != nil {
			made.Reveal(&record)
		}
		if withRecords {
			out.Records, out.Count = append(out.Records, x.encode(s, record)), new(1)
		}
	}
	return nil
}

// forEach changes the record that the path names, or else each that the query selects until one fails.
func (x exchange[R, C, M]) forEach(out *outcome, options []string, change func(R) (model.Job, error)) error {
	fromPath := len(x.filters)
	if err := x.addFilters(x.lacks, func(name string) bool { return reservedInWrite(name) || slices.Contains(options, name) }); err != nil {
		return err
	}
	if !x.Single && len(x.filters) == fromPath {
		return Errorf(CodeBadValue, "", "Name a record in the path, or select some with a query such as name=*.")
	}
	if slices.ContainsFunc(x.filters, func(f filter) bool { return f.field == nil && f.assumed == nil }) {
		return Errorf(CodeUnsupported, "", "The query is on a field that flexsh does not keep, so it cannot choose what to change. Select by another.")
	}
	records, err := x.matching()
	if err != nil {
		return err
	}
	if !x.Single {
		out.Count = new(0)
	}
	for _, record := range records {
		job, err := change(record)
		if err != nil {
			return err
		}
		link, err := x.follow(out, job)
		if len(records) == 1 {
			out.Job = link
		} else if link != nil {
			out.Jobs = append(out.Jobs, link)
		}
		if err != nil {
			return err
		}
		if out.Count != nil {
			*out.Count++
		}
	}
	return nil
}

// follow waits for a job for as long as return_timeout allows.
func (x exchange[R, C, M]) follow(out *outcome, job model.Job) (link *jobLink, err error) {
	if job.ID == 0 && x.route.Jobs {
		// The change is made, so the reply says so even if there can be no job to show for it.
		if job, err = x.Client.RecordJob(x.Ctx, x.SVM, "REST "+x.http.Method, fmt.Sprintf("%s %.200s", x.http.Method, x.http.URL.Path)); model.KindOf(err) == model.Forbidden {
			return nil, err
		} else if err != nil {
			job = model.Job{}
		}
	}
	if job.ID == 0 {
		return nil, nil
	}
	if out.waits && job.State == model.JobRunning {
		ctx, cancel := context.WithDeadline(x.Ctx, out.deadline)
		defer cancel()
		// Whatever else ends the wait, the job goes on and can be polled.
		if ended, _ := x.Client.Wait(ctx, job.ID, nil); ended.ID != 0 {
			job = ended
		}
	}
	link = &jobLink{UUID: job.UUID, Links: Links{Self: &Link{"/api/cluster/jobs/" + job.UUID}}}
	if job.State == model.JobFailure {
		e := out.codes.Of(job.Error)
		e.ofJob = true
		return link, e
	}
	if !out.waits || job.State == model.JobRunning {
		out.status = http.StatusAccepted
	}
	return link, nil
}
