//! Who may change tags, and what the control socket does with bad requests.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use scx_llzl::clock::now;
use scx_llzl::runtime::control::{self, RefusalKind, Response, SOCKET};
use scx_llzl::time::Span;

use crate::harness::{Lab, Test};
use crate::support::{DEFAULTS, Process, Ran, Scheduler, is_tagged, listed, ms, sh, tag};
use crate::test;

pub fn tests() -> Vec<Test> {
    vec![
        test!(only_root_may_tag_by_default).shared(DEFAULTS),
        test!(a_group_may_tag_its_own_threads_within_a_cap),
        test!(malformed_requests_are_refused).shared(DEFAULTS),
        test!(an_oversized_request_is_refused).shared(DEFAULTS),
        test!(stalled_requests_hold_up_nobody).shared(DEFAULTS),
    ]
}

const GROUP: u32 = 500;

#[derive(Clone, Copy)]
struct User {
    id: u32,
    in_group: bool,
}

const MEMBER: User = User { id: 1000, in_group: true };
const OTHER_MEMBER: User = User { id: 1001, in_group: true };
const OUTSIDER: User = User { id: 1002, in_group: false };

impl User {
    fn process(self) -> Process {
        Process::spawn(Command::new("sleep").arg("60").uid(self.id).gid(self.id))
    }

    fn llzl(self, args: &str) -> Ran {
        let groups =
            if self.in_group { format!("--groups {GROUP}") } else { "--clear-groups".into() };
        sh(&format!("setpriv --reuid {0} --regid {0} {groups} scx_llzl {args}", self.id))
    }

    /// Asks for `percent` of a CPU.
    fn tag(self, process: &Process, percent: u32) -> Ran {
        self.llzl(&format!("tag --wcet {percent}ms --deadline 100ms {}", process.tid()))
    }

    fn untag(self, process: &Process) -> Ran {
        self.llzl(&format!("untag {}", process.tid()))
    }
}

#[track_caller]
fn assert_refused(ran: Ran, cause: &str) {
    assert!(ran.code == Some(1) && ran.stderr.contains(cause), "{ran:?}");
}

fn only_root_may_tag_by_default(_: &Lab) {
    let own = MEMBER.process();
    assert_refused(MEMBER.tag(&own, 10), "root");
    assert!(!is_tagged(own.tid()));
    let roots = Process::sleeper();
    control::tag(&[roots.tid()], tag(1, 10, 10)).unwrap();
    assert_refused(MEMBER.untag(&roots), "root");
    assert!(is_tagged(roots.tid()));
}

fn a_group_may_tag_its_own_threads_within_a_cap(lab: &Lab) {
    fs::write("/etc/group", format!("root:x:0:\nrealtime:x:{GROUP}:\n")).unwrap();
    let _scheduler = Scheduler::start(lab, &["--group", "realtime", "--group-cap", "40"]);
    let [first, second] = [MEMBER.process(), MEMBER.process()];
    MEMBER.tag(&first, 30).success();
    assert_refused(MEMBER.tag(&second, 20), "cap");
    // A new tag takes the place of the thread's old one under the cap.
    MEMBER.tag(&first, 20).success();
    MEMBER.tag(&second, 15).success();

    assert_refused(OTHER_MEMBER.tag(&first, 1), "user");
    assert_refused(OTHER_MEMBER.untag(&first), "user");
    assert_eq!(listed(first.tid()).tag, tag(20, 100, 100));
    let (outsiders, roots) = (OUTSIDER.process(), Process::sleeper());
    assert_refused(OUTSIDER.tag(&outsiders, 1), "realtime");
    assert_refused(MEMBER.tag(&roots, 1), "user");
    assert!(!is_tagged(outsiders.tid()) && !is_tagged(roots.tid()));

    MEMBER.untag(&first).success();
    assert!(!is_tagged(first.tid()));
    // Root is under no cap.
    control::tag(&[roots.tid()], tag(80, 100, 100)).unwrap();
}

fn connect() -> UnixStream {
    let stream = UnixStream::connect(SOCKET).unwrap();
    stream.set_read_timeout(Some(Span::secs(10).to_std())).unwrap();
    stream
}

/// The scheduler answers with a refusal, and hangs up.
#[track_caller]
fn assert_refused_as_invalid(mut stream: UnixStream) {
    let mut reply = Vec::new();
    // A hang-up with our bytes unread comes as a reset, after the reply.
    let error = stream.read_to_end(&mut reply).err().map(|error| error.kind());
    assert!(matches!(error, None | Some(ErrorKind::ConnectionReset)), "{error:?}");
    match serde_json::from_slice(&reply) {
        Ok(Response::Refused(refusal)) => assert_eq!(refusal.kind, RefusalKind::Invalid),
        _ => panic!("the reply was {:?}", String::from_utf8_lossy(&reply)),
    }
}

fn malformed_requests_are_refused(_: &Lab) {
    let process = Process::sleeper();
    let tag_with = |wcet: &str| {
        let tag = format!(r#"{{"wcet_ns":{wcet},"deadline_ns":1000000,"period_ns":1000000}}"#);
        format!(r#"{{"tag":{{"tids":[{}],"tag":{tag}}}}}"#, process.tid()).into_bytes()
    };
    let mut requests =
        vec![b"".to_vec(), b"\xff\0".to_vec(), br#""reboot""#.to_vec(), vec![b'['; 4000]];
    requests.extend(["0", "-5", "2000000", "1e99", "null"].map(tag_with));
    for request in requests {
        let mut stream = connect();
        stream.write_all(&[&request[..], b"\n"].concat()).unwrap();
        assert_refused_as_invalid(stream);
    }
    assert!(!is_tagged(process.tid()));
}

fn an_oversized_request_is_refused(_: &Lab) {
    let mut stream = connect();
    assert!(stream.write_all(&vec![b' '; 8 << 20]).is_err(), "it read 8 MB of one request");
    assert_refused_as_invalid(stream);
    control::status().unwrap();
}

fn stalled_requests_hold_up_nobody(_: &Lab) {
    let stall = |_| {
        let mut stream = connect();
        stream.write_all(br#"{"tag":"#).ok();
        stream
    };
    let mut stalled: Vec<_> = (0..100).map(stall).collect();
    let (process, before) = (Process::sleeper(), now());
    control::tag(&[process.tid()], tag(1, 10, 10)).unwrap();
    let took = now() - before;
    assert!(took < ms(200), "a request took {took}");
    assert_refused_as_invalid(stalled.pop().unwrap());
}
