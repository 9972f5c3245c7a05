//! The messages as they are sent. A client and a scheduler may be of different releases, so each passes
//! over the fields that it does not know, and a field that the first release lacked has a default.

use serde::{Deserialize, Serialize};

use super::setup::Setup;
use crate::cpus::CpuSet;
use crate::misses::Misses;
use crate::policy::Policy;
use crate::runtime::Engine;
use crate::runtime::adoption::HigherClass;
use crate::tag::{Tag, Tid, Wishes, is_default};
use crate::time::{Instant, Span};

pub(crate) const PENDING: &str = "the guarantee begins with the first job after the jobs now in flight have left its lanes quiet; `scx_llzl list` shows it as pending until then";

/// A request that names several threads changes all of them or none.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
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
pub enum Response {
    Done(Accepted),
    Threads(Vec<TaggedThread>),
    Status(Status),
    Setup(Setup),
    Refused(Refusal),
}

/// Whether a thread's deadlines are guaranteed, from worst to best.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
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
pub struct Accepted {
    /// Why the deadlines are unproven, if they are.
    pub warning: Option<String>,
    /// The least of the tagged threads'.
    #[serde(default)]
    pub guarantee: Guarantee,
}

/// All that the scheduler knows of a tagged thread.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TaggedThread {
    pub tid: Tid,
    pub name: String,
    #[serde(flatten)]
    pub tag: Tag,
    /// The CPUs on which its jobs may run.
    pub cpus: CpuSet,
    pub jobs: u64,
    #[serde(flatten)]
    pub missed: Misses,
    pub overruns: u64,
    /// Times that another job took its CPU.
    pub preemptions: u64,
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

/// The loaded scheduler's settings.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub pid: u32,
    pub policy: Policy,
    pub engine: Engine,
    pub margin_ns: Span,
    pub domains: Vec<CpuSet>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub kind: RefusalKind,
    /// The cause and the next step.
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum RefusalKind {
    /// A malformed request, or a tag that breaks a rule.
    Invalid,
    NoSuchThread,
    NotTagged,
    NotPermitted,
    /// Admission, a bandwidth cap or the limit on tags leaves no room.
    Busy,
}

#[cfg(test)]
mod tests {
    use serde_json::{from_str, to_string};

    use super::*;

    const TAG: &str = r#""wcet_ns":1000000,"deadline_ns":5000000,"period_ns":8000000"#;
    const COUNTS: &str = r#""cpus":"0-1","jobs":1,"missed":2,"overruns":3,"preemptions":4"#;

    fn tag() -> Tag {
        Tag { wcet: Span::millis(1), deadline: Span::millis(5), period: Span::millis(8) }
    }

    #[test]
    fn requests_are_read_and_written_as_every_release_has_them() {
        let tagging = |wishes| Request::Tag { tids: vec![7], tag: tag(), wishes };
        for (request, json) in [
            (tagging(Wishes::default()), format!(r#"{{"tag":{{"tids":[7],"tag":{{{TAG}}}}}}}"#)),
            (
                tagging(Wishes { adopt: true, ..Wishes::default() }),
                format!(r#"{{"tag":{{"tids":[7],"tag":{{{TAG}}},"wishes":{{"adopt":true}}}}}}"#),
            ),
            (Request::Untag { tids: vec![7, 8] }, r#"{"untag":{"tids":[7,8]}}"#.into()),
            (Request::Get { tid: 7 }, r#"{"get":{"tid":7}}"#.into()),
            (Request::List, r#""list""#.into()),
            (Request::Status, r#""status""#.into()),
            (Request::Setup, r#""setup""#.into()),
        ] {
            assert_eq!(to_string(&request).unwrap(), json);
            assert_eq!(from_str::<Request>(&json).unwrap(), request);
        }
    }

    #[test]
    fn responses_keep_every_field_that_a_client_may_know() {
        let counts = COUNTS.replace(r#","overruns"#, r#","unclear":1,"overruns"#);
        let more = r#""wishes":{"adopt":true},"allowance_ns":5,"guarantee":"in-force","job_deadline_ns":6,"job_remaining_ns":7,"by_rule":true,"adopted_from":{"policy":"fifo","priority":50,"reset_on_fork":false},"higher_class":null"#;
        for json in [
            &format!(r#"{{"threads":[{{"tid":7,"name":"a",{TAG},{counts},{more}}}]}}"#),
            r#"{"done":{"warning":null,"guarantee":"pending"}}"#,
            r#"{"status":{"pid":1,"policy":"edf","engine":"user","margin_ns":2,"domains":["0-3"]}}"#,
            r#"{"refused":{"kind":"no-such-thread","message":"why"}}"#,
        ] {
            assert_eq!(to_string(&from_str::<Response>(json).unwrap()).unwrap(), json);
        }
    }

    #[test]
    fn responses_of_the_first_release_are_understood() {
        let accepted = Accepted { warning: Some("why".into()), guarantee: Guarantee::None };
        let done = from_str::<Response>(r#"{"done":{"warning":"why"}}"#);
        assert_eq!(done.unwrap(), Response::Done(accepted));
        let json = format!(r#"{{"threads":[{{"tid":7,"name":"a",{TAG},{COUNTS}}}]}}"#);
        let Ok(Response::Threads(threads)) = from_str(&json) else { panic!("{json}") };
        let TaggedThread { tid, jobs, missed, overruns, preemptions, guarantee, .. } = threads[0];
        assert_eq!((tid, threads[0].tag, guarantee), (7, tag(), Guarantee::None));
        assert_eq!([jobs, missed.sure, overruns, preemptions], [1, 2, 3, 4]);
    }
}
