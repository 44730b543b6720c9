package commands

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"flexsh/commands/internal/grammar"
	"flexsh/controlplane/model"
)

// maxPEMLines is far more than a chain and a key have.
const maxPEMLines = 2000

var certificateType = grammar.Enum("server", "client", "client-ca", "server-ca", "server-chain", "root-ca")

func certificateFamily() family {
	return family{
		directories: map[string]string{"security certificate": "Manage the certificate of the REST API and the console"},
		commands: []*command{
			show("security certificate show", "Display the HTTPS certificate", layout{columns: []column{
				{"common-name", "Common Name", 20}, {"type", "Type", 7}, {"ca", "Certificate Authority", 22}, {"expiration", "Expiration Date", 19},
			}}, fromView(view.Certificates), func(r *recorder, c model.Certificate) {
				put(r, "common-name", text, "FQDN or Custom Common Name", c.CommonName).key()
				put(r, "serial", text, "Serial Number of Certificate", c.Serial)
				put(r, "ca", text, "Certificate Authority", c.Issuer)
				put(r, "type", certificateType, "Type of Certificate", "server")
				put(r, "start", moment, "Certificate Start Date", c.Start)
				put(r, "expiration", moment, "Certificate Expiration Date", c.Expires)
				put(r, "dns-name", texts, "DNS Names", c.DNSNames)
				put(r, "ipaddr", addresses, "IP Addresses", c.Addrs)
				put(r, "self-signed", boolean, "Self-Signed Certificate", c.SelfSigned)
				put(r, "fingerprint", text, "SHA-256 Fingerprint", c.Fingerprint)
			}),
			action("security certificate create", "Replace the HTTPS certificate with a new self-signed one", func(p *params) handler {
				var r model.CertificateCreate
				check := p.serverCertificate()
				arg(p, &r.CommonName, "common-name", text, "FQDN or Custom Common Name").byDefault("the cluster's name")
				arg(p, &r.DNSNames, "dns-name", texts, "More DNS Names")
				arg(p, &r.Addrs, "ipaddr", addresses, "More IP Addresses")
				arg(p, &r.Days, "expire-days", grammar.Integer(1, 3652), "Days Until It Expires").byDefault("825")
				return func(c *call) error {
					if err := check(c); err != nil {
						return err
					}
					return c.certificateReplaced(c.Client.CreateCertificate(c.ctx, r))
				}
			}).more("It also names the cluster, localhost, the loopback addresses and the present management LIFs."),
			action("security certificate install", "Replace the HTTPS certificate with one of your own", func(p *params) handler {
				check := p.serverCertificate()
				return func(c *call) error {
					pem, err := c.askPEM() // first, so that a pasted key is never read as commands
					if err := cmp.Or(check(c), err); err != nil {
						return err
					}
					return c.certificateReplaced(c.Client.InstallCertificate(c.ctx, model.CertificateInstall{Chain: pem, PrivateKey: pem}))
				}
			}).asks(maxPEMLines).more("It reads PEM at a hidden prompt, or from a script's next lines: the certificate, any intermediates, and last the private key."),
		},
	}
}

// serverCertificate declares the parameters that say which certificate is meant, and returns their check.
func (p *params) serverCertificate() handler {
	fixed(p, "type", certificateType, "Type of Certificate", "server")
	var vserver string
	arg(p, &vserver, "vserver", vserverName, "Vserver; only the cluster's own is supported")
	return func(c *call) error {
		if own := c.Client.LocalView().Cluster().Name; vserver != "" && vserver != own {
			return model.Errorf(model.Unsupported, "The cluster has one certificate, that of Vserver %q. Leave -vserver out.", own)
		}
		return nil
	}
}

// askPEM reads lines up to the end of a private key.
func (c *call) askPEM() (string, error) {
	var lines []string
	for prompt := "Enter the certificate, any intermediates, and then the private key: "; len(lines) < maxPEMLines; prompt = "" {
		line, err := c.terminal.Ask(Question{Password, prompt})
		if errors.Is(err, ErrNoAnswer) {
			return "", fmt.Errorf("the prompt for the certificate and its key got %w. Put both on the next lines, the key last, with no empty line", err)
		} else if err != nil {
			return "", err
		}
		if lines = append(lines, line); strings.Contains(line, "-----END") && strings.HasSuffix(strings.TrimSpace(line), "PRIVATE KEY-----") {
			return strings.Join(lines, "\n"), nil
		}
	}
	return "", fmt.Errorf("no private key ended within %d lines; give only the certificate, its intermediates and its key", maxPEMLines)
}

func (c *call) certificateReplaced(err error) error {
	if err == nil {
		for _, now := range c.Client.LocalView().Certificates() {
			c.messagef("New HTTPS connections get the certificate of %q. Its SHA-256 fingerprint is\n%s", now.CommonName, now.Fingerprint)
		}
	}
	return err
}
