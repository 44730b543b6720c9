package controlplane

import (
	"cmp"
	"context"
	"crypto/tls"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/google/uuid"

	"flexsh/controlplane/internal/pki"
	"flexsh/controlplane/internal/state"
	"flexsh/controlplane/model"
)

const defaultCertificateDays, maxCertificateDays, maxCertificateNames = 825, 3652, 100

type certificateRow struct {
	model.Certificate
	// SealedKey opens only with the cluster's authority, which is not in the Raft log.
	SealedKey []byte
}

var hostNaming = naming{regexp.MustCompile(`^(\*\.)?\w[\w.-]{0,250}$`), "a host name, such as storage.example.com"}

// putCertificate stores a certificate that clients could accept now. Its times are the host's, as theirs are.
func putCertificate(tx *state.Tx, r model.CertificateInstall, authority pki.Credential) error {
	described, key, err := pki.ReadServerCertificate(r)
	if err != nil {
		return err
	}
	if now := time.Now(); now.After(described.Expires) || now.Before(described.Start) {
		return model.Errorf(model.Invalid, "The certificate is valid only from %s to %s. Give one that is valid now.",
			described.Start.Format(time.RFC3339), described.Expires.Format(time.RFC3339))
	}
	described.ID = uuid.NewString()
	sealed, err := authority.Seal(key)
	certificates.Put(tx, "", certificateRow{described, sealed})
	return err
}

func createCertificate(tx *state.Tx, r model.CertificateCreate, authority pki.Credential) error {
	cluster := settingsOf(tx.State).Cluster.Name
	r.CommonName, r.Days = cmp.Or(r.CommonName, cluster), cmp.Or(r.Days, defaultCertificateDays)
	err := cmp.Or(between("number of days", r.Days, 1, maxCertificateDays, "from 1 to 3652"),
		between("number of names and addresses", len(r.DNSNames)+len(r.Addrs), 0, maxCertificateNames, "at most 100"))
	r.DNSNames = slices.Concat(r.DNSNames, []string{cluster, "localhost"})
	r.Addrs = slices.Concat(r.Addrs, []netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()})
	if addr, notAddr := netip.ParseAddr(r.CommonName); notAddr == nil {
		r.Addrs = append(r.Addrs, addr)
	} else {
		r.DNSNames = append(r.DNSNames, r.CommonName)
	}
	for _, name := range r.DNSNames {
		err = cmp.Or(err, hostNaming.check("a server", name))
	}
	for _, l := range lifs.Where(tx.State, func(l model.LIF) bool { return l.ServicePolicy == model.ManagementPolicy }) {
		r.Addrs = append(r.Addrs, l.Address.Addr())
	}
	if err != nil {
		return err
	}
	made, err := pki.SelfSign(r)
	if err != nil {
		return err
	}
	return putCertificate(tx, made, authority)
}

// CreateCertificate replaces the HTTPS certificate with a new self-signed one.
func (c *Client) CreateCertificate(ctx context.Context, r model.CertificateCreate) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return createCertificate(tx, r, c.p.identity.Authority) })
}

// InstallCertificate replaces the HTTPS certificate. Connections that are open keep the old one.
func (c *Client) InstallCertificate(ctx context.Context, r model.CertificateInstall) error {
	return c.change(ctx, wholeCluster, func(tx *state.Tx) error { return putCertificate(tx, r, c.p.identity.Authority) })
}

// Certificates returns the one HTTPS certificate, which any client of the cluster can see.
func (v View) Certificates() []model.Certificate {
	return each(certificates.Where(v.s, nil), func(r certificateRow) model.Certificate { return r.Certificate })
}

// HTTPSCertificate returns the present certificate with its key.
func (p *Plane) HTTPSCertificate() (*tls.Certificate, error) {
	row, ok := certificates.Get(p.now(), "")
	if !ok {
		return nil, model.Errorf(model.NotFound, `The cluster has no HTTPS certificate. Make one with "security certificate create".`)
	}
	key, err := p.identity.Authority.Unseal(row.SealedKey)
	if err != nil {
		return nil, err
	}
	pair, err := tls.X509KeyPair([]byte(row.PEM), key)
	return &pair, err
}
