//go:build interop

package interop

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"
)

// WebDriver's names for some keys.
const keyTab, keyEnter, keyEscape = "\ue004", "\ue007", "\ue00c"

// browser is a headless Chromium, driven over WebDriver as a person would: by what the page says.
type browser struct {
	t       *testing.T
	session string // its URL
}

func startBrowser(t *testing.T) *browser {
	t.Helper()
	chromium, err := exec.LookPath("chromium")
	if err != nil {
		t.Fatal(err)
	}
	home := t.TempDir()
	driver := exec.Command("chromedriver", "--port=0")
	driver.Env, driver.SysProcAttr = append(os.Environ(), "HOME="+home, "TZ=UTC"), &syscall.SysProcAttr{Setpgid: true}
	out, err := driver.StdoutPipe()
	if err == nil {
		err = driver.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-driver.Process.Pid, syscall.SIGKILL) // its group holds the browser, if that is still there
		_ = driver.Wait()
	})
	b := &browser{t: t}
	for lines := bufio.NewScanner(out); b.session == "" && lines.Scan(); {
		if m := regexp.MustCompile(`successfully on port (\d+)`).FindStringSubmatch(lines.Text()); m != nil {
			b.session = "http://127.0.0.1:" + m[1] + "/session"
		}
	}
	go func() { _, _ = io.Copy(io.Discard, out) }()
	// No name resolves, so the browser can reach nothing but the lab.
	args := []string{
		"--headless", "--window-size=1440,1150", "--user-data-dir=" + filepath.Join(home, "profile"), "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server",
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-dev-shm-usage",
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	var made struct{ SessionID string }
	b.must(b.call("POST", "", object{"capabilities": object{"alwaysMatch": object{
		"acceptInsecureCerts": true, "goog:loggingPrefs": object{"browser": "ALL"}, "goog:chromeOptions": object{"binary": chromium, "args": args},
	}}}, &made))
	b.session += "/" + made.SessionID
	t.Cleanup(func() { _ = b.call("DELETE", "", nil, nil) })
	return b
}

type object = map[string]any

func (b *browser) call(method, path string, request object, reply any) error {
	var body []byte
	if method == http.MethodPost {
		body, _ = json.Marshal(map[bool]object{true: {}, false: request}[request == nil])
	}
	r, err := http.NewRequest(method, b.session+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	response, err := (&http.Client{Timeout: 3 * time.Minute}).Do(r)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil || response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s %s: %.300s (%w)", method, path, text, err)
	}
	return json.Unmarshal(text, &struct{ Value any }{reply})
}

func (b *browser) must(err error) {
	b.t.Helper()
	if err != nil {
		var text string
		_ = b.call("POST", "/execute/sync", object{"script": "return document.body.innerText", "args": []any{}}, &text)
		b.t.Fatalf("%v\nThe page reads:\n%s\nIts log holds: %q", err, text, b.complaints())
	}
}

// on waits for an element, and for a request about it to succeed, as that does not while the page changes.
func (b *browser) on(xpath, method, path string, request object, reply any) {
	b.t.Helper()
	var err error
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		var found map[string]string
		err = b.call("POST", "/element", object{"using": "xpath", "value": xpath}, &found)
		for _, id := range found {
			if err = b.call(method, "/element/"+id+path, request, reply); err == nil {
				return
			}
		}
	}
	b.must(fmt.Errorf("%s: %w", xpath, err))
}

// inFront is the open dialog, or else the page.
const inFront = `(//body | //dialog[@open])[last()]`

func labelled(label string) string { return fmt.Sprintf(`//*[@id=//label[.=%q]/@for]`, label) }

func (b *browser) open(url string) {
	b.t.Helper()
	b.must(b.call("POST", "/url", object{"url": url}, nil))
}

func (b *browser) click(text string) {
	b.t.Helper()
	b.on(fmt.Sprintf(`%s//*[self::button or self::a or self::summary or self::label][normalize-space()=%q]`, inFront, text), "POST", "/click", nil, nil)
}

func (b *browser) fill(label, text string) {
	b.t.Helper()
	b.on(labelled(label), "POST", "/clear", nil, nil)
	b.on(labelled(label), "POST", "/value", object{"text": text}, nil)
}

func (b *browser) value(label string) (value string) {
	b.t.Helper()
	b.on(labelled(label), "GET", "/property/value", nil, &value)
	return value
}

// shows waits for an element.
func (b *browser) shows(format string, args ...any) {
	b.t.Helper()
	b.on(fmt.Sprintf(format, args...), "GET", "/name", nil, nil)
}

// showsRow waits for a row of a card that has cells with some texts.
func (b *browser) showsRow(card string, cells ...string) {
	b.t.Helper()
	xpath := fmt.Sprintf(`//section[contains(@aria-label, %q)]//tr`, card)
	for _, cell := range cells {
		xpath += fmt.Sprintf(`[td=%q]`, cell)
	}
	b.shows("%s", xpath)
}

// showsFact waits for a name and its value.
func (b *browser) showsFact(name, value string) {
	b.t.Helper()
	b.shows(`//dt[.=%q]/following-sibling::dd[1][.=%q]`, name, value)
}

// blames waits for an error beside a field.
func (b *browser) blames(label, text string) {
	b.t.Helper()
	b.shows(`//div[label=%q][.//*[@aria-invalid]]/p[@role="alert"][not(@hidden)][contains(., %q)]`, label, text)
}

// press types on whatever has the focus.
func (b *browser) press(keys string) {
	b.t.Helper()
	var actions []object
	for _, key := range keys {
		actions = append(actions, object{"type": "keyDown", "value": string(key)}, object{"type": "keyUp", "value": string(key)})
	}
	b.must(b.call("POST", "/actions", object{"actions": []object{{"type": "key", "id": "keyboard", "actions": actions}}}, nil))
}

func evaluate[T any](b *browser, expression string) (value T) {
	b.t.Helper()
	b.must(b.call("POST", "/execute/sync", object{"script": "return " + expression, "args": []any{}}, &value))
	return value
}

// focused returns the label or the text of what has the focus.
func (b *browser) focused() string {
	b.t.Helper()
	return evaluate[string](b, "(document.activeElement.labels?.[0] ?? document.activeElement).textContent")
}

// tabTo presses Tab until a control has the focus.
func (b *browser) tabTo(text string) {
	b.t.Helper()
	for tabs := 0; b.focused() != text; tabs++ {
		if b.press(keyTab); tabs > 40 {
			b.must(fmt.Errorf("the Tab key does not reach %q", text))
		}
	}
}

// complaints returns what the browser has logged, refused requests aside: script errors and breaches of the content policy.
func (b *browser) complaints() (found []string) {
	var entries []struct{ Level, Source, Message string }
	if err := b.call("POST", "/se/log", object{"type": "browser"}, &entries); err != nil {
		return []string{err.Error()}
	}
	for _, e := range entries {
		if e.Level == "SEVERE" && (e.Source != "network" || !strings.Contains(e.Message, "/api/")) {
			found = append(found, e.Message)
		}
	}
	return found
}

// screenshotsVariable names a directory for pictures of the pages.
const screenshotsVariable = "FLEXSH_SCREENSHOTS"

func (b *browser) screenshot(name string) {
	b.t.Helper()
	if dir := os.Getenv(screenshotsVariable); dir != "" {
		var png []byte
		b.must(b.call("GET", "/screenshot", nil, &png))
		b.must(os.WriteFile(filepath.Join(dir, name+".png"), png, 0o644))
	}
}
