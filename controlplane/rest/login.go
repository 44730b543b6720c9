package rest

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"maps"
	"net"
	"net/http"
	"sync"
	"time"

	"flexsh/controlplane"
	"flexsh/controlplane/model"
	"flexsh/controlplane/rest/internal/api"
)

const (
	// rememberPassword spares a client that sends its password with every request from having it stretched each time.
	rememberPassword = 5 * time.Minute
	// A session ends after sessionIdle without a request, and at sessionLife.
	sessionIdle, sessionLife = 30 * time.Minute, 12 * time.Hour
	// maxSessions is for one user. The least recently used makes way.
	maxSessions = 64
	// tokenHeader carries the half of a session that only the console's own pages can read.
	tokenHeader = "X-Flexsh-Token"
)

type digest = [sha256.Size]byte

// login is a password that was right.
type login struct {
	caller model.Caller
	user   string // as it was typed
	mark   digest // see Plane.LoginMark
	// secret is the digest of the password, or of a session's token.
	secret      digest
	began, used time.Time
}

// logins knows who a request is from. It uses the host's time, which a lab's clock does not move.
type logins struct {
	plane *controlplane.Plane
	key   []byte

	mu        sync.Mutex
	passwords map[[2]string]login // by user and host
	sessions  map[digest]login    // by cookie
}

func newLogins(plane *controlplane.Plane) *logins {
	return &logins{plane: plane, key: []byte(rand.Text()), passwords: map[[2]string]login{}, sessions: map[digest]login{}}
}

func (l *logins) digest(secret string) digest {
	mac := hmac.New(sha256.New, l.key)
	mac.Write([]byte(secret))
	return digest(mac.Sum(nil))
}

func unauthorized(message string) error {
	return &api.Error{Status: http.StatusUnauthorized, Code: api.CodeForbidden, Message: message}
}

// byPassword checks a request's Basic credentials.
func (l *logins) byPassword(r *http.Request) (login, error) {
	user, password, ok := r.BasicAuth()
	if !ok {
		return login{}, unauthorized("Log in with a user name and a password.")
	}
	host, _, _ := net.SplitHostPort(r.RemoteAddr)
	who, now := [2]string{user, host}, time.Now()
	fresh := login{user: user, mark: l.plane.LoginMark(user), secret: l.digest(password), began: now, used: now}
	l.mu.Lock()
	known := l.passwords[who]
	right := known.mark == fresh.mark && known.secret == fresh.secret && now.Sub(known.began) < rememberPassword
	if !right {
		delete(l.passwords, who) // so that every further guess meets the throttle
	}
	l.mu.Unlock()
	if right {
		fresh.caller = known.caller
		return fresh, nil
	}
	var err error
	if fresh.caller, err = l.plane.Authenticate(r.Context(), model.Credentials{User: user, Password: password, Application: "http", Remote: r.RemoteAddr}); err != nil {
		return login{}, unauthorized(err.Error())
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.passwords, func(_ [2]string, old login) bool { return now.Sub(old.began) >= rememberPassword })
	l.passwords[who] = fresh
	return fresh, nil
}

// cookieName is the cluster's own, since a browser keeps one set of cookies for all the ports of a host.
func (l *logins) cookieName() string {
	return "__Host-flexsh-" + l.plane.Console().LocalView().Cluster().ID
}

func (l *logins) cookieOf(r *http.Request) digest {
	cookie, err := r.Cookie(l.cookieName())
	if err != nil {
		return digest{}
	}
	return l.digest(cookie.Value)
}

func (l *logins) setCookie(w http.ResponseWriter, value string) {
	http.SetCookie(w, &http.Cookie{
		Name: l.cookieName(), Value: value, Path: "/", MaxAge: either(value == "", -1, 0), Secure: true, HttpOnly: true, SameSite: http.SameSiteStrictMode,
	})
}

func (s login) expired(now time.Time) bool {
	return now.Sub(s.used) >= sessionIdle || now.Sub(s.began) >= sessionLife
}

// bySession checks a request's cookie. That alone opens only the console's
// files, because every other server on the host is sent it too; the API needs the token as well.
func (l *logins) bySession(r *http.Request, needToken bool) (login, error) {
	cookie, now := l.cookieOf(r), time.Now()
	l.mu.Lock()
	defer l.mu.Unlock()
	s, ok := l.sessions[cookie]
	if !ok || s.expired(now) || s.mark != l.plane.LoginMark(s.user) || needToken && s.secret != l.digest(r.Header.Get(tokenHeader)) {
		return login{}, unauthorized("The session has ended. Log in again.")
	}
	if needToken {
		s.used = now
		l.sessions[cookie] = s
	}
	return s, nil
}

// open begins a session, and returns its token.
func (l *logins) open(w http.ResponseWriter, s login) string {
	cookie, token := rand.Text(), rand.Text()
	s.secret = l.digest(token)
	l.mu.Lock()
	defer l.mu.Unlock()
	maps.DeleteFunc(l.sessions, func(_ digest, old login) bool { return old.expired(s.began) })
	var oldest digest
	own := 0
	for key, old := range l.sessions {
		if old.caller.User == s.caller.User && old.caller.Vserver == s.caller.Vserver {
			if own++; own == 1 || old.used.Before(l.sessions[oldest].used) {
				oldest = key
			}
		}
	}
	if own >= maxSessions {
		delete(l.sessions, oldest)
	}
	l.sessions[l.digest(cookie)] = s
	l.setCookie(w, cookie)
	return token
}

func (l *logins) close(w http.ResponseWriter, r *http.Request) {
	l.setCookie(w, "")
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.sessions, l.cookieOf(r))
}

type sessionReply struct {
	User  string     `json:"user"`
	Role  model.Role `json:"role"`
	SVM   string     `json:"svm,omitempty"`
	Token string     `json:"token,omitempty"`
}

// serveSession says who the caller is, and begins and ends the console's sessions.
func (l *logins) serveSession(w http.ResponseWriter, r *http.Request, as *controlplane.Client) error {
	caller := as.Caller()
	reply := sessionReply{User: caller.User, Role: caller.Role, SVM: either(caller.Role == model.RoleVsadmin, caller.Vserver, "")}
	switch listed, err := api.Allow(w, r, http.MethodGet, http.MethodPost, http.MethodDelete); {
	case !listed:
		return err
	case r.Method == http.MethodPost:
		// A session cannot beget another, and so outlive its limit.
		s, err := l.byPassword(r)
		if err != nil {
			return err
		}
		reply.Token = l.open(w, s)
		as.Audit("Logging in", nil)
		api.Write(w, r, http.StatusCreated, reply)
	case r.Method == http.MethodDelete:
		l.close(w, r)
		as.Audit("Logging out", nil)
		api.Write(w, r, http.StatusOK, api.Reply{})
	default:
		api.Write(w, r, http.StatusOK, reply)
	}
	return nil
}
