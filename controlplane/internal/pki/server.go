package pki

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"time"

	"flexsh/controlplane/model"
)

const (
	maxPEMBytes  = 64 << 10
	leastRSABits = 2048
)

// SelfSign makes a server's certificate and key. It uses P-256, since browsers do not take Ed25519.
func SelfSign(r model.CertificateCreate) (made model.CertificateInstall, err error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return made, err
	}
	start := time.Now().Add(-time.Hour) // a client's clock may be behind
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: r.CommonName}, NotBefore: start, NotAfter: start.Add(time.Duration(r.Days) * 24 * time.Hour),
		KeyUsage: x509.KeyUsageDigitalSignature, ExtKeyUsage: []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}, BasicConstraintsValid: true,
		DNSNames: slices.Compact(slices.Sorted(slices.Values(r.DNSNames))),
	}
	for _, addr := range slices.Compact(slices.SortedFunc(slices.Values(r.Addrs), netip.Addr.Compare)) {
		template.IPAddresses = append(template.IPAddresses, addr.AsSlice())
	}
	certificate, signErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	encodedKey, err := x509.MarshalPKCS8PrivateKey(key)
	return model.CertificateInstall{
		Chain:      string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certificate})),
		PrivateKey: string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: encodedKey})),
	}, errors.Join(signErr, err)
}

var pemBlock = regexp.MustCompile(`-----BEGIN ([A-Z0-9 ]+)-----([^-]*)-----END [A-Z0-9 ]+-----`)

// blocksOf returns the blocks whose type has a suffix, as proper PEM, however their lines were broken.
func blocksOf(text, suffix string) (blocks []byte) {
	for _, m := range pemBlock.FindAllStringSubmatch(text, -1) {
		if der, err := base64.StdEncoding.DecodeString(strings.Join(strings.Fields(m[2]), "")); err == nil && strings.HasSuffix(m[1], suffix) {
			blocks = append(blocks, pem.EncodeToMemory(&pem.Block{Type: m[1], Bytes: der})...)
		}
	}
	return blocks
}

// ReadServerCertificate checks that a certificate and a key can serve HTTPS together. It returns the key as PEM.
func ReadServerCertificate(r model.CertificateInstall) (c model.Certificate, key []byte, err error) {
	if max(len(r.Chain), len(r.PrivateKey)) > maxPEMBytes {
		return c, nil, model.Errorf(model.Limit, "A certificate with its intermediates, or a key, can have at most 64KB.")
	}
	chain, key := blocksOf(r.Chain, "CERTIFICATE"), blocksOf(r.PrivateKey, "PRIVATE KEY")
	pair, err := tls.X509KeyPair(chain, key)
	switch rsaKey, isRSA := pair.PrivateKey.(*rsa.PrivateKey); {
	case chain == nil:
		return c, nil, model.Errorf(model.Invalid, "That is not a certificate. Give PEM, from -----BEGIN CERTIFICATE----- to -----END CERTIFICATE-----.")
	case key == nil || strings.Contains(r.PrivateKey, "ENCRYPTED"):
		return c, nil, model.Errorf(model.Invalid, "That is not a private key in the clear. Give PEM, from -----BEGIN PRIVATE KEY----- to -----END PRIVATE KEY-----.")
	case err != nil:
		return c, nil, model.Errorf(model.Invalid, "The certificate and the key cannot be used together (%v). Put the server's own certificate first, and give its key.", err)
	case isRSA && rsaKey.N.BitLen() < leastRSABits:
		return c, nil, model.Errorf(model.Invalid, "The RSA key has %d bits. Use one of at least %d.", rsaKey.N.BitLen(), leastRSABits)
	}
	leaf := pair.Leaf
	if uses := leaf.ExtKeyUsage; len(uses) > 0 && !slices.Contains(uses, x509.ExtKeyUsageServerAuth) && !slices.Contains(uses, x509.ExtKeyUsageAny) {
		return c, nil, model.Errorf(model.Invalid, "The certificate is not for servers. Ask for one whose extended key usage has serverAuth.")
	}
	sum := sha256.Sum256(leaf.Raw)
	c = model.Certificate{
		PEM: string(chain), CommonName: leaf.Subject.CommonName, Issuer: leaf.Issuer.CommonName, Serial: fmt.Sprintf("%X", leaf.SerialNumber),
		Fingerprint: strings.ReplaceAll(fmt.Sprintf("% X", sum[:]), " ", ":"), DNSNames: leaf.DNSNames,
		Start: leaf.NotBefore, Expires: leaf.NotAfter, SelfSigned: bytes.Equal(leaf.RawIssuer, leaf.RawSubject),
	}
	for _, ip := range leaf.IPAddresses {
		addr, _ := netip.AddrFromSlice(ip) // the parser has checked its length
		c.Addrs = append(c.Addrs, addr.Unmap())
	}
	return c, key, nil
}

func (c Credential) sealer() (cipher.AEAD, error) {
	key, err := hkdf.Key(sha256.New, c.Key.Seed(), nil, "flexsh sealed secrets", 32)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	return cipher.NewGCMWithRandomNonce(block)
}

// Seal encrypts a secret for the holders of this credential's key.
func (c Credential) Seal(secret []byte) ([]byte, error) {
	aead, err := c.sealer()
	if err != nil {
		return nil, err
	}
	return aead.Seal(nil, nil, secret, nil), nil
}

// Unseal undoes Seal.
func (c Credential) Unseal(sealed []byte) ([]byte, error) {
	aead, err := c.sealer()
	if err != nil {
		return nil, err
	}
	return aead.Open(nil, nil, sealed, nil)
}
