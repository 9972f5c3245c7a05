//! What the user says about a table that the table does not: `--columns` and `--unit`.

use std::str::FromStr;

use super::column::{Column, Title};
use crate::bad_input;
use crate::error::BadInput;
use crate::time::Span;

#[derive(Debug, Clone, Default, clap::Args)]
pub struct Hints {
    /// What a table's columns hold: all in order, with - for one to ignore (name,wcet,-,period), or
    /// some by their titles (period=Takt,ignore=Cost)
    #[arg(long, value_name = "LIST", allow_hyphen_values = true)]
    pub columns: Option<Columns>,
    /// What a table's numbers count where it gives no unit: ns, us, ms, s, or a tick such as 250us
    /// [default: us, with a warning]
    #[arg(long, value_parser = unit)]
    pub unit: Option<Span>,
}

/// What a column holds, with any unit; `None` for one that is to be ignored.
pub(super) type Role = Option<(Column, Option<Span>)>;

#[derive(Debug, Clone)]
pub enum Columns {
    /// `name,wcet_ms,-,period`
    InOrder(Vec<Role>),
    /// `period=Takt,-=Cost`
    ByTitle(Vec<(Role, String)>),
}

impl FromStr for Columns {
    type Err = BadInput;

    fn from_str(text: &str) -> Result<Self, BadInput> {
        let (mut roles, mut titles) = (Vec::<Role>::new(), Vec::new());
        for item in text.split(',') {
            let (name, title) = item.split_once('=').unzip();
            let role = role(name.unwrap_or(item).trim())?;
            if let Some((column, _)) = role
                && roles.iter().flatten().any(|&(earlier, _)| earlier == column)
            {
                bad_input!("two columns are to give the {column}; write - for one of them");
            }
            roles.push(role);
            titles.extend(title.map(|title| title.trim().to_owned()));
        }
        match titles.len() {
            0 => Ok(Self::InOrder(roles)),
            all if all == roles.len() => Ok(Self::ByTitle(roles.into_iter().zip(titles).collect())),
            _ => {
                bad_input!("give either every column in order, or only pairs such as period=TITLE")
            }
        }
    }
}

fn role(name: &str) -> Result<Role, BadInput> {
    let Title { meaning, unit, .. } = Title::new(name, false);
    match meaning {
        Some((column, _)) => Ok(Some((column, unit))),
        None if ["", "-", "_", "ignore"].contains(&name) => Ok(None),
        None => {
            let known = Column::all().map(|column| column.own_title().replace(' ', "_"));
            let known = Vec::from_iter(known).join(", ");
            bad_input!("'{name}' is not a column; use - to ignore one, or one of {known}")
        }
    }
}

fn unit(text: &str) -> Result<Span, &'static str> {
    let unit = Span::unit(text).or_else(|| text.parse().ok()).filter(|&unit| unit > Span::ZERO);
    unit.ok_or("give ns, us, ms or s, or the length of a tick, such as 250us")
}
