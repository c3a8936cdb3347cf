package member

import (
	"encoding/json"
	"errors"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cachetier/cachetier/internal/tier/plan"
	"github.com/cachetier/cachetier/internal/tier/sentinel"
)

// supervisor is what a member has in either mode: its config, its Redis and its status.
type supervisor struct {
	Options
	config sentinel.Config
	// server is nil while Redis does not run.
	server *server
	copies copies
	status atomic.Pointer[sentinel.Status]
}

// begin reads the config, and serves the status until end is called.
func (m *supervisor) begin(background *sync.WaitGroup) (end func(), err error) {
	if m.config, err = m.readConfig(); err != nil {
		return nil, err
	}
	m.status.Store(&sentinel.Status{Name: m.config.Name, Role: sentinel.Stopped})
	listener, err := net.Listen("tcp", plan.Address(m.Bind, plan.MetricsPort))
	if err != nil {
		return nil, err
	}
	web := &http.Server{Handler: m.routes(), ReadHeaderTimeout: 5 * time.Second}
	background.Go(func() { _ = web.Serve(listener) })
	return func() { _ = web.Close() }, nil
}

func (m *supervisor) readConfig() (config sentinel.Config, err error) {
	text, err := os.ReadFile(filepath.Join(m.ConfigDir, sentinel.ConfigFile))
	if err == nil {
		err = json.Unmarshal(text, &config)
	}
	return config, err
}

// reload keeps the settings that it has, if the file cannot be read.
func (m *supervisor) reload() error {
	if config, err := m.readConfig(); err == nil {
		if config.Group != m.config.Group {
			return errors.New("the group's addresses or login have changed, which takes a new start")
		}
		m.config = config
	}
	return nil
}

func (m *supervisor) routes() http.Handler {
	routes := http.NewServeMux()
	routes.HandleFunc("GET "+sentinel.StatusPath, func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(m.status.Load())
	})
	routes.HandleFunc("GET "+sentinel.ReadyPath, func(w http.ResponseWriter, _ *http.Request) {
		if !m.status.Load().Ready {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	})
	return routes
}
