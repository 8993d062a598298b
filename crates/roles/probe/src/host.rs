//! The load agent: this host's own figures, which other nodes read with an `agent` check.

use std::path::Path;

use procfs::{Current, CurrentSI, KernelStats, LoadAverage, Meminfo};

/// A figure that cannot be read is absent.
pub struct Host(pub Vec<Sample>);

/// A metric's name, what it means, and its value.
pub type Sample = (&'static str, &'static str, Option<f64>);

impl Host {
    /// The disk is the one that holds `folder`.
    pub fn read(folder: &Path) -> Self {
        let average = LoadAverage::current().ok().map(|load| f64::from(load.one));
        let memory = Meminfo::current().ok();
        let swap = memory.as_ref().map(|memory| memory.swap_total.saturating_sub(memory.swap_free) as f64);
        let busy = KernelStats::current().ok().map(|stats| {
            let cpu = stats.total;
            (cpu.user_ms()
                + cpu.nice_ms()
                + cpu.system_ms()
                + cpu.irq_ms().unwrap_or(0)
                + cpu.softirq_ms().unwrap_or(0)) as f64
                / 1000.0
        });
        let disk = nix::sys::statvfs::statvfs(folder).ok().filter(|disk| disk.blocks() > 0);
        let devices = procfs::net::dev_status().ok();
        let bytes = |of: fn(&procfs::net::DeviceStatus) -> u64| {
            Some(devices.as_ref()?.values().filter(|device| device.name != "lo").map(of).sum::<u64>() as f64)
        };
        Self(vec![
            ("host_load", "10 times the load average, plus megabytes of swap in use.", Some(load(average, swap))),
            ("host_load_average", "The load average over a minute.", average),
            ("host_cpu_seconds_total", "Time that the cores were busy.", busy),
            (
                "host_memory_used_ratio",
                "The share of memory that is not available.",
                memory.and_then(|memory| Some(1.0 - memory.mem_available? as f64 / memory.mem_total as f64)),
            ),
            ("host_swap_used_bytes", "Swap in use.", swap),
            (
                "host_disk_used_ratio",
                "The share of the data folder's disk that is not available.",
                disk.map(|disk| 1.0 - disk.blocks_available() as f64 / disk.blocks() as f64),
            ),
            (
                "host_network_received_bytes_total",
                "Received on all interfaces but loopback.",
                bytes(|device| device.recv_bytes),
            ),
            (
                "host_network_sent_bytes_total",
                "Sent on all interfaces but loopback.",
                bytes(|device| device.sent_bytes),
            ),
        ])
    }
}

fn load(average: Option<f64>, swap_bytes: Option<f64>) -> f64 {
    average.zip(swap_bytes).map_or(check::UNREADABLE_LOAD, |(average, swap)| 10.0 * average + swap / f64::from(1 << 20))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_figure_is_ten_load_averages_and_the_swap_or_else_a_thousand() {
        assert_eq!([super::load(Some(1.5), Some(f64::from(20 << 20))), super::load(None, Some(0.0))], [35.0, 1000.0]);
    }
}
