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
	"time"

	"golang.org/x/crypto/argon2"
)

const validYears = 30

// Credential is a certificate and its private key.
type Credential struct {
	Certificate []byte
	Key         ed25519.PrivateKey
}

// Issue makes a certificate signed by an authority, or with nil a new authority.
func Issue(name string, authority *Credential) (Credential, error) {
	public, key, err := ed25519.GenerateKey(nil)
	if err != nil {
		return Credential{}, err
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().AddDate(0, 0, -1), NotAfter: time.Now().AddDate(validYears, 0, 0),
		KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
	}
	parent, signer := template, key
	if authority == nil {
		template.IsCA, template.KeyUsage = true, x509.KeyUsageCertSign
	} else if parent, err = x509.ParseCertificate(authority.Certificate); err != nil {
		return Credential{}, err
	} else {
		signer = authority.Key
	}
	certificate, err := x509.CreateCertificate(rand.Reader, template, parent, public, signer)
	return Credential{certificate, key}, err
}

// Config returns a node's settings for either end of a connection. The other end
// must show a certificate and the authority that signed it, and trust decides
// whether that authority will do.
func Config(node Credential, authority []byte, trust func(authority []byte) error) *tls.Config {
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{node.Certificate, authority}, PrivateKey: node.Key}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		// Authorities are pinned rather than listed, and addresses name nobody, so the check is the one below.
		InsecureSkipVerify: true,
		VerifyConnection: func(s tls.ConnectionState) error {
			if len(s.PeerCertificates) != 2 {
				return errors.New("the other side is not a cluster's node")
			}
			roots := x509.NewCertPool()
			roots.AddCert(s.PeerCertificates[1])
			if _, err := s.PeerCertificates[0].Verify(x509.VerifyOptions{Roots: roots, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}}); err != nil {
				return err
			}
			return trust(Authority(&s))
		},
	}
}

// Authority returns the authority of the other end of a connection made with Config.
func Authority(s *tls.ConnectionState) []byte { return s.PeerCertificates[1].Raw }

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
