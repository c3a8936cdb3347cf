package testenv

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"time"
)

// Certificate is self-signed, for 127.0.0.1 and cache.test.
type Certificate struct{ Cert, Key string }

// NewCertificate makes one with the given common name.
func NewCertificate(t T, name string) Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		DNSNames: []string{"cache.test"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		IsCA: true, BasicConstraintsValid: true,
	}
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	if err := errors.Join(certErr, keyErr); err != nil {
		t.Fatal(err)
	}
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	return Certificate{encode("CERTIFICATE", cert), encode("PRIVATE KEY", private)}
}

// Trusting is a client's configuration for the certificates.
func Trusting(certificates ...Certificate) *tls.Config {
	config := &tls.Config{RootCAs: x509.NewCertPool(), ServerName: "cache.test"}
	for _, c := range certificates {
		config.RootCAs.AppendCertsFromPEM([]byte(c.Cert))
	}
	return config
}

// Serving is a server's configuration for the certificate.
func (c Certificate) Serving(t T) *tls.Config {
	t.Helper()
	pair, err := tls.X509KeyPair([]byte(c.Cert), []byte(c.Key))
	OK(t, err)
	return &tls.Config{Certificates: []tls.Certificate{pair}}
}
