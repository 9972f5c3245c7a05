//! A look at the CPUs, and whether it still holds.

use anyhow::Result;

use crate::runtime::Settings;
use crate::runtime::domains::Layout;
use crate::runtime::preflight::Machine;

pub struct Census {
    pub layout: Layout,
    /// The kernel's count of CPUs that have come or gone, from before the look.
    changes: Option<String>,
}

impl Census {
    pub fn take(settings: &Settings) -> Result<Self> {
        loop {
            let changes = count_changes();
            let layout = Layout::detect(&settings.domains, settings.rt_cpus);
            if changes == count_changes() {
                return Ok(Self { layout: layout?, changes });
            }
        }
    }

    pub fn is_stale(&self) -> bool {
        self.changes != count_changes()
    }
}

fn count_changes() -> Option<String> {
    Machine::this().read("sys/kernel/sched_ext/hotplug_seq")
}
