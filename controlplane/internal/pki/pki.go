// Package pki gives each cluster a certificate authority, and secures connections between nodes with it.
package pki

import (
	"context"
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"net"
	"strconv"
	"sync"
	"time"

	"golang.org/x/crypto/argon2"
)

const (
	// lifetime is that of a node's certificate, which is replaced halfway through.
	lifetime = 30 * 24 * time.Hour
	// skew is how far behind another node's clock may be.
	skew = 24 * time.Hour
)

// Credential is a certificate and its private key.
type Credential struct {
	Certificate []byte
	Key         ed25519.PrivateKey
}

// sign completes a certificate for a new key, signed by an authority or with nil by itself.
func sign(template *x509.Certificate, authority *Credential) (Credential, error) {
	public, key, err := ed25519.GenerateKey(nil)
	parent, signer := template, key
	if authority != nil && err == nil {
		parent, err = x509.ParseCertificate(authority.Certificate)
		signer = authority.Key
	}
	if err != nil {
		return Credential{}, err
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	return Credential{certificate, key}, err
}

// NewAuthority makes a cluster's authority. Peers pin it, so it never expires (RFC 5280, 4.1.2.5).
func NewAuthority(name string) (Credential, error) {
	return sign(&x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Unix(0, 0), NotAfter: time.Date(9999, 12, 31, 23, 59, 59, 0, time.UTC),
		KeyUsage: x509.KeyUsageCertSign, IsCA: true, BasicConstraintsValid: true,
	}, nil)
}

// Bearer is who a certificate says that a node is.
type Bearer struct {
	Authority []byte
	NodeID    string
	// Epoch grows each time that the cluster is recreated.
	Epoch uint64
}

// BearerOf returns the other end of a connection made with Issuer.Config.
func BearerOf(s *tls.ConnectionState) Bearer {
	subject := s.PeerCertificates[0].Subject
	epoch, _ := strconv.ParseUint(subject.SerialNumber, 10, 64) // only a cluster's own nodes are asked for theirs
	return Bearer{Authority: s.PeerCertificates[1].Raw, NodeID: subject.CommonName, Epoch: epoch}
}

// Issuer keeps a node supplied with a current certificate. The certificate's key is never stored.
type Issuer struct {
	Authority Credential
	NodeID    string
	Epoch     uint64
	Now       func() time.Time

	mu      sync.Mutex
	current *tls.Certificate
	issued  time.Time
}

// Current returns the node's certificate and when it expires.
func (i *Issuer) Current() (*tls.Certificate, time.Time, error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	// Certificates go by the wall clock, which may also have been set back.
	if now := i.Now().Round(0); i.current == nil || now.Sub(i.issued) > lifetime/2 || i.issued.Sub(now) > skew/2 {
		leaf, err := sign(&x509.Certificate{
			Subject:   pkix.Name{CommonName: i.NodeID, SerialNumber: strconv.FormatUint(i.Epoch, 10)},
			NotBefore: now.Add(-skew), NotAfter: now.Add(lifetime), KeyUsage: x509.KeyUsageDigitalSignature,
		}, &i.Authority)
		if err != nil {
			return nil, time.Time{}, err
		}
		i.current, i.issued = &tls.Certificate{Certificate: [][]byte{leaf.Certificate, i.Authority.Certificate}, PrivateKey: leaf.Key}, now
	}
	return i.current, i.issued.Add(lifetime), nil
}

// Config returns a node's settings for either end of a connection. The other end
// must show a certificate and the authority that signed it, and trust decides
// whether it will do.
func (i *Issuer) Config(trust func(Bearer) error) *tls.Config {
	current := func() (*tls.Certificate, error) {
		certificate, _, err := i.Current()
		return certificate, err
	}
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		GetCertificate:         func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return current() },
		GetClientCertificate:   func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return current() },
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// Authorities are pinned rather than listed, and addresses name nobody, so the check is the one below.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) != 2 {
				return errors.New("the other side is not a cluster's node")
			}
			options := x509.VerifyOptions{Roots: x509.NewCertPool(), CurrentTime: i.Now(), KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}
			options.Roots.AddCert(s.PeerCertificates[1])
			if _, err := s.PeerCertificates[0].Verify(options); err != nil {
				return err
			}
			return trust(BearerOf(&s))
		},
	}
}

// Handshake completes a TLS connection, or closes it.
func Handshake(ctx context.Context, conn *tls.Conn) (*tls.Conn, error) {
	if err := conn.HandshakeContext(ctx); err != nil {
		return nil, errors.Join(err, ignoreClosed(conn.NetConn().Close()))
	}
	return conn, nil
}

func ignoreClosed(err error) error {
	if errors.Is(err, net.ErrClosed) {
		return nil
	}
	return err
}

// Stretch derives a key from a passphrase or a password, with Argon2id.
func Stretch(secret string, salt []byte) []byte {
	const passes, kibibytes, threads, length = 2, 19 << 10, 1, 32
	return argon2.IDKey([]byte(secret), salt, passes, kibibytes, threads, length)
}

// Proof shows knowledge of a key on one connection, and is worthless on any other.
// Role keeps one side's proof from being sent back as the other's.
func Proof(s *tls.ConnectionState, key []byte, role string) ([]byte, error) {
	binding, err := s.ExportKeyingMaterial("EXPORTER-flexsh-peering", []byte(role), sha256.Size)
	mac := hmac.New(sha256.New, key)
	mac.Write(binding)
	return mac.Sum(nil), err
}
