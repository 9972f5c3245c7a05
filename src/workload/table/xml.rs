//! XML in which each task is a `<task>` with its times as attributes, as SimSo and SchedCAT write.

use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};

use crate::bad_input;
use crate::error::BadInput;
use crate::workload::limits::{MAX_ATTRIBUTES, MAX_TASKS};
use crate::workload::remarks::{at_line, excerpt};

const SETTINGS: [&str; 4] = ["simulation", "sched", "processors", "processor"];

pub struct Element {
    pub line: usize,
    pub name: String,
    pub attributes: Vec<(String, String)>,
}

#[derive(Default)]
pub struct Document {
    pub tasks: Vec<Element>,
    /// Those that describe SimSo's machine.
    pub settings: Vec<Element>,
    /// The first element within a task that says something.
    pub inner: Option<Element>,
}

/// A table's title may be in angle brackets too, but its last row does not end with one.
pub fn opens_element(text: &str) -> bool {
    let text = text.trim();
    text.starts_with('<')
        && (text.ends_with('>') || text.starts_with("<?") || text.contains("<task"))
}

pub fn check_count(attributes: usize) -> Result<(), BadInput> {
    if attributes > MAX_ATTRIBUTES {
        bad_input!("there are more than the limit of {MAX_ATTRIBUTES} attributes; remove some");
    }
    Ok(())
}

fn not_xml(cause: impl std::fmt::Display) -> BadInput {
    BadInput(format!("the XML is damaged ({}); save it again", excerpt(&cause.to_string())))
}

impl Document {
    pub fn parse(text: &str) -> Result<Self, BadInput> {
        let (mut document, mut reader) = (Self::default(), Reader::from_str(text));
        let (mut line, mut counted, mut depth) = (1, 0, 0_usize);
        // The depth of the tasks, whether one is open, and whether their parent has closed.
        let (mut task_depth, mut in_task, mut set_ended) = (None, false, false);
        loop {
            let position = (reader.buffer_position() as usize).clamp(counted, text.len());
            line +=
                text.as_bytes()[counted..position].iter().filter(|&&byte| byte == b'\n').count();
            counted = position;
            let here = move |cause| at_line(line, cause);
            let event = reader.read_event().map_err(not_xml).map_err(here)?;
            match &event {
                Event::Start(tag) | Event::Empty(tag) => {
                    let element = Element::new(line, tag).map_err(here)?;
                    let opens = matches!(event, Event::Start(_));
                    if !in_task && element.name == "task" {
                        if set_ended {
                            let cause = "a second task set begins here; keep one in each file";
                            return Err(at_line(line, cause));
                        }
                        document.tasks.push(element);
                        (task_depth, in_task) = (Some(depth), opens);
                    } else if in_task && !element.attributes.is_empty() {
                        document.inner.get_or_insert(element);
                    } else if SETTINGS.contains(&element.name.as_str()) {
                        document.settings.push(element);
                    }
                    document.check_size().map_err(here)?;
                    depth += usize::from(opens);
                }
                Event::End(_) => {
                    depth = depth.saturating_sub(1);
                    in_task &= Some(depth) > task_depth;
                    set_ended |= Some(depth) < task_depth;
                }
                Event::Eof if depth > 0 => return Err(here(not_xml("it ends too soon"))),
                Event::Eof => return Ok(document),
                _ => {}
            }
        }
    }

    fn check_size(&self) -> Result<(), BadInput> {
        if self.tasks.len().max(self.settings.len()) > MAX_TASKS {
            bad_input!("the file has more than the limit of {MAX_TASKS} elements; split it");
        }
        Ok(())
    }
}

impl Element {
    fn new(line: usize, tag: &BytesStart) -> Result<Self, BadInput> {
        let mut attributes = Vec::new();
        for attribute in tag.attributes() {
            let attribute = attribute.map_err(not_xml)?;
            let value = attribute.normalized_value(XmlVersion::Implicit1_0).map_err(not_xml)?;
            attributes.push((attribute.key.0.into(), value.trim().into()));
            check_count(attributes.len())?;
        }
        Ok(Self { line, name: tag.name().0.to_lowercase(), attributes })
    }

    /// Empty if there is no such attribute.
    pub fn get(&self, name: &str) -> &str {
        self.attributes.iter().find(|(key, _)| key == name).map_or("", |(_, value)| value)
    }
}
