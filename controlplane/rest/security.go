package rest

import (
	"cmp"
	"net/netip"
	"strings"
	"time"

	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

type certificateRecord struct {
	UUID        string    `api:"uuid,key"`
	CommonName  string    `api:"common_name"`
	Type        string    `api:"type"`
	Scope       string    `api:"scope"`
	Issuer      string    `api:"ca"`
	Serial      string    `api:"serial_number"`
	Expires     time.Time `api:"expiry_time"`
	Certificate string    `api:"public_certificate"`
	Names       struct {
		DNS []string `api:"dns"`
		IP  []string `api:"ip"`
	} `api:"subject_alternatives"`
}

type certificateInstallation struct {
	Certificate   string   `api:"public_certificate"`
	Intermediates []string `api:"intermediate_certificates"`
	PrivateKey    string   `api:"private_key"`
}

var certificates = api.Resource[certificateRecord, certificateInstallation, api.None]{
	Path: "security/certificates", ID: []string{"uuid"},
	Lacks: "authority_key_identifier azure hash_function key_size name scope=cluster subject_key_identifier svm type=server",
	List: func(r *api.Request) ([]certificateRecord, error) {
		return each(r.View.Certificates(), func(c model.Certificate) certificateRecord {
			record := certificateRecord{UUID: c.ID, CommonName: c.CommonName, Type: "server", Scope: "cluster", Issuer: c.Issuer, Serial: c.Serial, Expires: c.Expires, Certificate: c.PEM}
			record.Names.DNS, record.Names.IP = c.DNSNames, given(c.Addrs, netip.Addr.String)
			return record
		}), nil
	},
	Create: func(r *api.Request, b certificateInstallation) (api.Created[certificateRecord], error) {
		err := cmp.Or(api.Missing("public_certificate", b.Certificate != ""), api.Missing("private_key", b.PrivateKey != ""))
		if err == nil {
			err = r.Client.InstallCertificate(r.Ctx, model.CertificateInstall{Chain: b.Certificate + strings.Join(b.Intermediates, "\n"), PrivateKey: b.PrivateKey})
		}
		return created[certificateRecord](model.Job{}), err
	},
}

// logEntry begins a record of a log. Its index counts the node's entries that are kept, from the oldest.
type logEntry struct {
	Node  named `api:"node,key"`
	Index int   `api:"index,key"`
}

// numbering gives out the indexes of a log's entries, which must come oldest first.
type numbering map[string]int

func (n numbering) next(node string) logEntry {
	n[node]++
	return logEntry{named{node}, n[node]}
}

type auditRecord struct {
	logEntry
	Time        time.Time `api:"timestamp,key"`
	User        string    `api:"user"`
	Application string    `api:"application"`
	Location    string    `api:"location"`
	Input       string    `api:"input"`
	State       string    `api:"state"`
	Message     string    `api:"message"`
	SVM         named     `api:"svm"`
}

var auditLog = api.Resource[auditRecord, api.None, api.None]{
	Path: "security/audit/messages", ID: []string{"node.name", "index"}, Order: []string{"timestamp"}, Lacks: "command_id node.uuid scope session_id",
	List: func(r *api.Request) ([]auditRecord, error) {
		all, _, err := r.Client.AuditLog(r.Ctx)
		n := numbering{}
		return each(all, func(a model.AuditRecord) auditRecord {
			return auditRecord{n.next(a.Node), a.Time, a.User, a.Application, a.Remote, a.Input, either(a.Error == "", "success", "error"), a.Error, named{a.Vserver}}
		}), err
	},
}

type eventRecord struct {
	logEntry
	Time    time.Time `api:"time"`
	Message struct {
		Name     string `api:"name"`
		Severity string `api:"severity"`
	} `api:"message"`
	Text string `api:"log_message"`
}

var events = api.Resource[eventRecord, api.None, api.None]{
	Path: "support/ems/events", ID: []string{"node.name", "index"}, Order: []string{"time"}, Lacks: "node.uuid parameters source",
	List: func(r *api.Request) (records []eventRecord, _ error) {
		newestFirst, _, err := r.Client.Events(r.Ctx)
		for n, i := (numbering{}), len(newestFirst)-1; i >= 0; i-- {
			e := newestFirst[i]
			record := eventRecord{logEntry: n.next(e.Node), Time: e.Time, Text: e.Text}
			record.Message.Name, record.Message.Severity = e.Name, strings.ToLower(string(e.Severity))
			records = append(records, record)
		}
		return records, err
	},
}
