//! The messages as they are sent. Each is that of `protocol.rs` with more fields, which a program
//! that knows only those leaves out or passes over.

use serde::{Deserialize, Serialize};

use super::{HigherClass, Refusal, Setup, Status, TaggedThread};
use crate::tag::{Tag, Tid, Wishes, is_default};
use crate::time::{Instant, Span};

pub(crate) const PENDING: &str = "the guarantee begins with the first job after the jobs now in flight have left its lanes quiet; `scx_llzl list` shows it as pending until then";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Question {
    Tag {
        tids: Vec<Tid>,
        tag: Tag,
        #[serde(default, skip_serializing_if = "is_default")]
        wishes: Wishes,
    },
    Untag {
        tids: Vec<Tid>,
    },
    Get {
        tid: Tid,
    },
    List,
    Status,
    Setup,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    Done(Accepted),
    Threads(Vec<Details>),
    Status(Status),
    Setup(Setup),
    Refused(Refusal),
}

/// Whether a thread's deadlines are guaranteed, from worst to best.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Guarantee {
    #[default]
    None,
    /// It begins once the jobs that were in flight have left the lanes concerned quiet.
    Pending,
    /// It covers every job that is released from now.
    InForce,
}

/// The answer to a request that was carried out.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Accepted {
    /// Why the deadlines are unproven, if they are.
    pub warning: Option<String>,
    /// The least of the tagged threads'.
    #[serde(default)]
    pub guarantee: Guarantee,
}

/// All that the scheduler knows of a tagged thread.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Details {
    #[serde(flatten)]
    pub thread: TaggedThread,
    #[serde(default)]
    pub wishes: Wishes,
    /// How long its latest job may be kept waiting, under a policy that has allowances.
    #[serde(default, rename = "allowance_ns")]
    pub allowance: Option<Span>,
    #[serde(default)]
    pub guarantee: Guarantee,
    /// Of its latest job, on CLOCK_MONOTONIC.
    #[serde(default, rename = "job_deadline_ns")]
    pub job_deadline: Instant,
    /// What was left of that job's budget when it was last charged.
    #[serde(default, rename = "job_remaining_ns")]
    pub job_remaining: Span,
    /// Whether a rule gave the tag.
    #[serde(default)]
    pub by_rule: bool,
    /// The class that it gets back when it loses its tag.
    #[serde(default)]
    pub adopted_from: Option<HigherClass>,
    /// The class for which it has left sched_ext. Its tag does nothing meanwhile.
    #[serde(default)]
    pub higher_class: Option<HigherClass>,
}

#[cfg(test)]
mod tests {
    use serde_json::{from_str, to_string};

    use super::*;
    use crate::runtime::control::{Request, Response};

    #[test]
    fn each_side_understands_a_peer_that_knows_only_the_core() {
        let tag = Tag::new(Span::millis(1), Span::millis(5), None).unwrap();
        let request = to_string(&Request::Tag { tids: vec![7], tag }).unwrap();
        let question = Question::Tag { tids: vec![7], tag, wishes: Wishes::default() };
        assert_eq!(to_string(&question).unwrap(), request);
        assert_eq!(from_str::<Question>(&request).unwrap(), question);

        let done = Answer::Done(Accepted { warning: None, guarantee: Guarantee::InForce });
        assert_eq!(
            from_str::<Response>(&to_string(&done).unwrap()).unwrap(),
            Response::Done { warning: None }
        );
        let (name, cpus) = ("a".into(), "0-1".parse().unwrap());
        let thread = TaggedThread {
            tid: 7,
            name,
            tag,
            cpus,
            jobs: 1,
            missed: 2,
            overruns: 3,
            preemptions: 4,
        };
        let core = Response::Threads(vec![thread.clone()]);
        let whole: Answer = from_str(&to_string(&core).unwrap()).unwrap();
        assert!(matches!(&whole, Answer::Threads(threads) if threads[0].thread == thread));
        assert_eq!(from_str::<Response>(&to_string(&whole).unwrap()).unwrap(), core);
    }
}
