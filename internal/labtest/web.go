package labtest

import (
	"crypto/sha256"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strconv"
	"strings"
	"testing"
)

// WebPassword is that of every user whom Web and As set up.
const WebPassword = "web-password-1"

// Web is a client of a cluster's HTTPS endpoint, which trusts only the certificate that the lab lists for it.
type Web struct {
	Shell
	// Addr is a host and port.
	Addr           string
	User, Password string
	Header         http.Header
	Client         *http.Client
	tb             testing.TB
}

// Web returns a client that logs in as the cluster's admin.
func (sh Shell) Web() Web {
	sh.lab.tb.Helper()
	sh.Run("security login password -username admin\n%s\n%[1]s", WebPassword)
	endpoint := Show[struct{ Address, Fingerprint string }](sh, "lab endpoint show -cluster %s -protocol https", sh.Cluster)[0]
	transport := &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true, VerifyConnection: func(s tls.ConnectionState) error {
		if strings.ReplaceAll(fmt.Sprintf("% X", sha256.Sum256(s.PeerCertificates[0].Raw)), " ", ":") != endpoint.Fingerprint {
			return errors.New("the endpoint has another certificate")
		}
		return nil
	}}}
	sh.lab.tb.Cleanup(transport.CloseIdleConnections)
	return Web{Shell: sh, Addr: endpoint.Address, User: "admin", Password: WebPassword, Client: &http.Client{Transport: transport}, tb: sh.lab.tb}
}

// As creates a user, given more parameters of "security login create", and returns its client.
func (w Web) As(user, parameters string) Web {
	w.tb.Helper()
	w.Run("security login create -user-or-group-name %s -application http -authentication-method password %s\n%s\n%[3]s", user, parameters, WebPassword)
	w.User = user
	return w
}

// In returns the client with its failures going to a subtest.
func (w Web) In(tb testing.TB) Web {
	w.tb = tb
	return w
}

// With returns a client that sends one more header.
func (w Web) With(name, value string) Web {
	header := http.Header{}
	for name, values := range w.Header {
		header[name] = values
	}
	header.Set(name, value)
	w.Header = header
	return w
}

// Reply is the answer to a request. Its methods fail the test unless it is as they say.
type Reply struct {
	Status int
	Header http.Header
	Body   string

	request string
	tb      testing.TB
}

// Send makes a request such as "GET storage/volumes?name=a b". A path without a first slash is below /api/.
func (w Web) Send(request string, body ...string) Reply {
	w.tb.Helper()
	method, path, _ := strings.Cut(request, " ")
	if !strings.HasPrefix(path, "/") {
		path = "/api/" + path
	}
	r, err := http.NewRequestWithContext(w.lab.Ctx, method, "https://"+w.Addr+strings.ReplaceAll(path, " ", "%20"), strings.NewReader(strings.Join(body, "")))
	if err != nil {
		w.tb.Fatal(err)
	}
	if w.Header != nil {
		r.Header = w.Header.Clone()
	}
	if w.User != "" {
		r.SetBasicAuth(w.User, w.Password)
	}
	response, err := w.Client.Do(r)
	if err != nil {
		w.tb.Fatalf("%s: %v", request, err)
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		w.tb.Fatalf("%s: %v", request, err)
	}
	return Reply{response.StatusCode, response.Header, string(text), fmt.Sprintf("%s %.500s", request, strings.Join(body, "")), w.tb}
}

// Get makes a GET that must succeed.
func (w Web) Get(format string, args ...any) Reply {
	w.tb.Helper()
	return w.Send("GET " + fmt.Sprintf(format, args...)).Is(http.StatusOK)
}

// Do makes a change that must succeed, its job included.
func (w Web) Do(request string, body ...string) Reply {
	w.tb.Helper()
	reply := w.Try(request, body...)
	if reply.Status != http.StatusOK && reply.Status != http.StatusCreated {
		reply.fail("should succeed")
	}
	if job := reply.At("job._links.self.href"); job != "" {
		w.Get("%s", job).Has(`{"state": "success", "code": 0}`)
	}
	return reply
}

// Try is Send with time for a job to end.
func (w Web) Try(request string, body ...string) Reply {
	w.tb.Helper()
	return w.Send(request+map[bool]string{false: "?", true: "&"}[strings.Contains(request, "?")]+"return_timeout=120", body...)
}

// Find returns the path of the one record that a query selects.
func (w Web) Find(query string) string {
	w.tb.Helper()
	return w.Get("%s", query).Has(`{"num_records": 1}`).At("records.0._links.self.href")
}

func (r Reply) fail(format string, args ...any) {
	r.tb.Helper()
	r.tb.Fatalf("%s\n%s, but answered %d:\n%.3000s", r.request, fmt.Sprintf(format, args...), r.Status, r.Body)
}

// Is checks the status.
func (r Reply) Is(status int) Reply {
	r.tb.Helper()
	if r.Status != status {
		r.fail("should answer %d", status)
	}
	return r
}

// Fails checks the status, the error's code, and texts in its message.
func (r Reply) Fails(status, code int, texts ...string) Reply {
	r.tb.Helper()
	for _, text := range texts {
		if !strings.Contains(r.At("error.message"), text) {
			r.fail("should fail and say %q", text)
		}
	}
	return r.Is(status).Has(`{"error": {"code": "%d"}}`, code)
}

func (r Reply) parse(text string) (value any) {
	r.tb.Helper()
	d := json.NewDecoder(strings.NewReader(text))
	if d.UseNumber(); d.Decode(&value) != nil {
		r.fail("%.200q should be JSON", text)
	}
	return value
}

// Holds reports whether the body has what some JSON has. An object may have
// more members, but none that the JSON gives as null; a list must be as long.
func (r Reply) Holds(format string, args ...any) bool {
	r.tb.Helper()
	return holds(r.parse(r.Body), r.parse(fmt.Sprintf(format, args...)))
}

// Has checks Holds.
func (r Reply) Has(format string, args ...any) Reply {
	r.tb.Helper()
	if !r.Holds(format, args...) {
		r.fail("should hold "+format, args...)
	}
	return r
}

func holds(got, want any) bool {
	switch want := want.(type) {
	case map[string]any:
		object, ok := got.(map[string]any)
		for name, member := range want {
			ok = ok && holds(object[name], member)
		}
		return ok
	case []any:
		list, ok := got.([]any)
		ok = ok && len(list) == len(want)
		for i := range want {
			ok = ok && holds(list[i], want[i])
		}
		return ok
	}
	return reflect.DeepEqual(got, want)
}

// At returns the value at a path such as "records.0.name", or "". With "*" for an index, it joins the values with spaces.
func (r Reply) At(path string) string {
	r.tb.Helper()
	return strings.Join(at(r.parse(r.Body), strings.Split(path, ".")), " ")
}

func at(value any, path []string) (found []string) {
	if value != nil && len(path) == 0 {
		return []string{fmt.Sprint(value)}
	}
	switch value := value.(type) {
	case map[string]any:
		return at(value[path[0]], path[1:])
	case []any:
		for i, item := range value {
			if path[0] == "*" || path[0] == strconv.Itoa(i) {
				found = append(found, at(item, path[1:])...)
			}
		}
	}
	return found
}

// Gives checks At.
func (r Reply) Gives(path, want string) Reply {
	r.tb.Helper()
	if r.At(path) != want {
		r.fail("should give %q at %s", want, path)
	}
	return r
}
