package raftstore

import (
	"strconv"

	"github.com/hashicorp/raft"
)

// Member is one of a group. An ID is never used again by a member that has lost its state.
type Member struct {
	ID, Addr string
	// Learner marks a member that gets the log but has no vote.
	Learner bool
}

func (m Member) server() raft.Server {
	return raft.Server{ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.Addr)}
}

// Members returns the group as this member last heard.
func (s *Store) Members() (members []Member) {
	for _, each := range s.raft.GetConfiguration().Configuration().Servers {
		members = append(members, Member{ID: string(each.ID), Addr: string(each.Address), Learner: each.Suffrage != raft.Voter})
	}
	return members
}

// Add adds a member, or gives a learner its vote. Only the leader can.
func (s *Store) Add(m Member) error {
	add := s.raft.AddVoter
	if m.Learner {
		add = s.raft.AddNonvoter
	}
	return s.await(add(m.server().ID, m.server().Address, 0, ioTimeout))
}

// Remove removes another member. Only the leader can.
func (s *Store) Remove(id string) error {
	return s.await(s.raft.RemoveServer(raft.ServerID(id), 0, ioTimeout))
}

// Resign hands the lead to another voter.
func (s *Store) Resign() error { return s.await(s.raft.LeadershipTransfer()) }

// Status is one member's view of its group.
type Status struct {
	// Leader is the ID of the member thought to lead, or "".
	Leader string
	// Term is the present one, and LogTerm that of the last entry.
	Term, LogTerm uint64
	// Logged is the index of the last entry. Committed is zero after a restart, until there is a leader.
	Logged, Committed uint64
}

// Status returns this member's.
func (s *Store) Status() Status {
	logTerm, _ := strconv.ParseUint(s.raft.Stats()["last_log_term"], 10, 64) // Raft has just formatted it
	return Status{Leader: s.Leader(), Term: s.raft.CurrentTerm(), LogTerm: logTerm, Logged: s.raft.LastIndex(), Committed: s.raft.CommitIndex()}
}
