package model

import (
	"net/netip"
	"time"
)

// Certificate is what a cluster shows to HTTPS clients.
type Certificate struct {
	ID string
	// PEM holds it and its intermediates.
	PEM                string
	CommonName, Issuer string
	Serial             string // in hexadecimal
	Fingerprint        string // SHA-256, as browsers show it
	DNSNames           []string
	Addrs              []netip.Addr
	Start, Expires     time.Time
	SelfSigned         bool
}

// CertificateCreate asks for a self-signed certificate. Beside what is given,
// it names the cluster, its management LIFs and the loopback addresses.
type CertificateCreate struct {
	CommonName string // by default the cluster's name
	DNSNames   []string
	Addrs      []netip.Addr
	Days       int // by default 825, the most that every browser accepts
}

// CertificateInstall holds a certificate, then any intermediates, and its
// private key. Both are PEM, in which spaces may stand for line breaks.
type CertificateInstall struct {
	Chain, PrivateKey string
}
