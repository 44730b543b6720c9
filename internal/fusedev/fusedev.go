// Package fusedev mounts a FUSE device in one process and hands it to another to serve.
package fusedev

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"

	"golang.org/x/sys/unix"
)

// network is the kind of socket that Send and Receive need.
const network = "unixpacket"

const maxMessage = 64 << 10

// Send sends one message, and with it a copy of file unless that is nil.
func Send[T any](conn *net.UnixConn, message T, file *os.File) error {
	encoded, err := json.Marshal(message)
	if err != nil {
		return err
	}
	if len(encoded) > maxMessage {
		return fmt.Errorf("a message to another process has more than %d bytes", maxMessage)
	}
	var rights []byte
	if file != nil {
		rights = unix.UnixRights(int(file.Fd()))
	}
	_, _, err = conn.WriteMsgUnix(encoded, rights, nil)
	return err
}

// Receive returns the next message, and its file or nil.
func Receive[T any](conn *net.UnixConn) (message T, file *os.File, err error) {
	encoded, file, err := receive(conn)
	if err == nil {
		if err = json.Unmarshal(encoded, &message); err != nil && file != nil {
			file.Close()
			file = nil
		}
	}
	return message, file, err
}

func receive(conn *net.UnixConn) (data []byte, file *os.File, err error) {
	data, control := make([]byte, maxMessage), make([]byte, unix.CmsgSpace(4))
	n, controlBytes, _, _, err := conn.ReadMsgUnix(data, control)
	if err != nil {
		return nil, nil, err
	}
	messages, _ := unix.ParseSocketControlMessage(control[:controlBytes]) // the kernel wrote them
	for _, m := range messages {
		fds, _ := unix.ParseUnixRights(&m) // any other kind has none
		for _, fd := range fds {
			if file != nil {
				file.Close()
			}
			file = os.NewFile(uintptr(fd), "received")
		}
	}
	if n == 0 && file == nil {
		return nil, nil, io.EOF
	}
	return data[:n], file, nil
}

// Adopt returns the socket in a file, and closes the file.
func Adopt[C net.Conn](file *os.File) (conn C, err error) {
	if file == nil {
		return conn, errors.New("no socket came with the message")
	}
	defer file.Close()
	adopted, err := net.FileConn(file)
	if err != nil {
		return conn, err
	}
	conn, ok := adopted.(C)
	if !ok {
		adopted.Close()
		return conn, errors.New("the socket is of the wrong kind")
	}
	return conn, nil
}

// Options are the choices of whoever mounts.
type Options struct {
	// Source is what the list of mounts shows.
	Source               string
	ReadOnly, AllowOther bool
}
