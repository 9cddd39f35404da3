//! One collector with a simulated fleet of typical hosts, each on its own mTLS connection.

use std::process::Command;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ipcaudit_e2e::*;
use ipcaudit_proto::access::{Profile, Token};
use ipcaudit_proto::model::{Changes, Timestamp};
use tokio::task::JoinSet;

use crate::measure::*;
use crate::workload::{TypicalHost, shifted};

const INTERVAL: Duration = Duration::from_secs(10);
const SCANS_PER_MINUTE: usize = 6;
const ENROLLING: usize = 32;
/// One host in this many has three orphaned segments.
const LEAKY: usize = 10;

pub struct Plan {
    pub hosts: usize,
    pub minutes: usize,
    pub backlog: usize,
}

/// A host's frames, dated anew as they are sent.
#[derive(Clone)]
struct Script(Arc<Vec<Changes>>);

impl Script {
    fn frame(&self, index: usize, time: Timestamp) -> Changes {
        Changes { time, ..shifted(&self.0[index], time.seconds().get() - self.0[index].time.seconds().get()) }
    }
}

/// With the backoff of the real agent.
async fn connect(profile: &Profile) -> SimulatedAgent {
    let mut pause = Duration::from_millis(250);
    loop {
        if let Ok(agent) = SimulatedAgent::connect(profile).await {
            return agent;
        }
        tokio::time::sleep(pause.mul_f64(0.5 + fastrand::f64())).await;
        pause = (pause * 2).min(Duration::from_secs(30));
    }
}

/// Sends what the collector lacks of the first `count` frames, of which the last is from `end`.
async fn catch_up(profile: &Profile, script: &Script, count: usize, end: Timestamp) -> SimulatedAgent {
    loop {
        let mut agent = connect(profile).await;
        let replay = async {
            let missing = agent.sequence as usize..count;
            for index in missing.clone() {
                agent.send(script.frame(index, end - INTERVAL * (count - 1 - index) as u32), index + 1 < count).await?;
            }
            if missing.is_empty() { Ok(()) } else { agent.acknowledged().await }
        };
        match replay.await {
            Ok(()) => return agent,
            Err(status) => eprintln!("a host connects again after: {}", status.message()),
        }
    }
}

/// That of the server and of its workers, living or ended.
fn postgres_cpu(postgres: Option<&Postgres>) -> Duration {
    let Some(server) = postgres.map(|postgres| postgres.server.pid()) else { return Duration::ZERO };
    let stat = std::fs::read_to_string(format!("/proc/{server}/stat")).unwrap();
    let ended_ticks: u64 = stat.split(' ').skip(15).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum();
    let workers = command(&format!("pgrep -P {server}")).ok();
    workers.lines().map(|pid| cpu(pid.parse().unwrap())).sum::<Duration>()
        + cpu(server)
        + Duration::from_millis(10 * ended_ticks)
}

impl Plan {
    fn scripts(&self) -> [Script; 2] {
        let frames = (1 + self.backlog + self.minutes * SCANS_PER_MINUTE) as u32;
        let mut host = TypicalHost::new();
        let healthy = host.record(frames, INTERVAL, || {});
        (0..3).for_each(|_| drop(command("ipcmk -M 1000000").ok()));
        [healthy, host.record(frames, INTERVAL, || {})].map(|frames| Script(Arc::new(frames)))
    }

    pub fn run(&self, on_postgres: bool) {
        let scripts = self.scripts();
        let postgres = on_postgres.then(|| Postgres::start().unwrap());
        // The leaks are as old as this run, so they need a short idle time to count.
        let config = scratch().join("collector.toml");
        std::fs::write(&config, "idle-for = '10s'\n[thresholds]\nbacklog-for = '1h'").unwrap();
        let database = postgres.as_ref().map(|postgres| format!("--database {}", postgres.url())).unwrap_or_default();
        let collector = Collector::start(&format!("--config {} {database}", config.display()));
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let hosts = runtime.block_on(self.enrol(&collector, &scripts));

        let (start, count, end) = (Instant::now(), 1 + self.backlog, Timestamp::now());
        let (before, _context) = (cpu(collector.daemon.pid()), runtime.enter());
        let replay = |(profile, script): (Profile, Script)| async move {
            (catch_up(&profile, &script, count, end).await, script)
        };
        let replaying = runtime.spawn(hosts.into_iter().map(replay).collect::<JoinSet<_>>().join_all());
        let mut latencies = Vec::new();
        while !replaying.is_finished() {
            latencies.push(wall(collector.cli.command("ipcs -a --host h1")));
            std::thread::sleep(Duration::from_secs(1));
        }
        let agents = runtime.block_on(replaying).unwrap();
        let (seconds, used) = (start.elapsed().as_secs_f64(), cpu(collector.daemon.pid()) - before);
        println!(
            "{} hosts connect at once with {} scans each: {seconds:.0} s, {:.0} s of collector CPU, peak {:.0} MB",
            self.hosts,
            self.backlog,
            used.as_secs_f64(),
            peak_megabytes(collector.daemon.pid())
        );
        println!(
            "  ipcs -a meanwhile: median {:.0} ms, worst {:.0} ms",
            quantile(&mut latencies, 0.5),
            quantile(&mut latencies, 1.0)
        );
        self.hold(&collector, postgres.as_ref(), agents);
    }

    /// Each host delivers its first scan, and leaves.
    async fn enrol(&self, collector: &Collector, scripts: &[Script; 2]) -> Vec<(Profile, Script)> {
        let token: Token = collector.cli.token(&format!("--uses {}", self.hosts)).parse().unwrap();
        let (start, first_scan) = (Instant::now(), Timestamp::now() - INTERVAL * (self.backlog + 1) as u32);
        let (mut running, mut hosts) = (JoinSet::new(), Vec::new());
        for number in 0..self.hosts {
            let (token, script) = (token.clone(), scripts[usize::from(number % LEAKY == 0)].clone());
            running.spawn(async move {
                let profile = enroll(&token, &format!("h{number}"), true).await.unwrap();
                catch_up(&profile, &script, 1, first_scan).await;
                (profile, script)
            });
            if running.len() >= ENROLLING {
                hosts.push(running.join_next().await.unwrap().unwrap());
            }
        }
        hosts.append(&mut running.join_all().await);
        println!("{} hosts enrol and deliver a first scan: {:.0} s", self.hosts, start.elapsed().as_secs_f64());
        hosts
    }

    fn hold(&self, collector: &Collector, postgres: Option<&Postgres>, agents: Vec<(SimulatedAgent, Script)>) {
        let (lags, start, scans) = (Arc::new(Mutex::new(Vec::new())), Instant::now(), self.minutes * SCANS_PER_MINUTE);
        let hold = |(number, (mut agent, script)): (usize, (SimulatedAgent, Script))| {
            let (lags, first) = (lags.clone(), start + INTERVAL.mul_f64(number as f64 / self.hosts as f64));
            async move {
                for due in (0..scans).map(|scan| first + INTERVAL * scan as u32) {
                    tokio::time::sleep_until(due.into()).await;
                    agent.send(script.frame(agent.sequence as usize, Timestamp::now()), false).await.unwrap();
                    agent.acknowledged().await.unwrap();
                    lags.lock().unwrap().push(millis(due.elapsed()));
                }
                agent
            }
        };
        let holding = tokio::spawn(agents.into_iter().enumerate().map(hold).collect::<JoinSet<_>>().join_all());
        let (mut before, mut queries) = ([cpu(collector.daemon.pid()), postgres_cpu(postgres)], Vec::new());
        for minute in 1..=self.minutes {
            while start.elapsed() + Duration::from_secs(5) < Duration::from_secs(60) * minute as u32 {
                let at = format!(
                    "ipcs -a --host h{} --at -{}s",
                    fastrand::usize(..self.hosts),
                    fastrand::usize(..=self.backlog * 10)
                );
                queries.push([at.as_str(), "audit"].map(|words| wall(collector.cli.command(words))));
                std::thread::sleep(Duration::from_secs(4));
            }
            std::thread::sleep(
                (start + Duration::from_secs(60) * minute as u32).saturating_duration_since(Instant::now()),
            );
            let (now, mut lags) =
                ([cpu(collector.daemon.pid()), postgres_cpu(postgres)], std::mem::take(&mut *lags.lock().unwrap()));
            let [own, database] = [0, 1].map(|index| now[index].saturating_sub(before[index]).as_secs_f64() / 60.0);
            before = now;
            println!(
                "  minute {minute}: {} scans, lag median {:.0} ms, p99 {:.0} ms; cores: collector {own:.2}, Postgres {database:.2}",
                lags.len(),
                quantile(&mut lags, 0.5),
                quantile(&mut lags, 0.99)
            );
        }
        println!("collector peak memory: {:.0} MB", peak_megabytes(collector.daemon.pid()));
        for (index, what) in ["ipcs -a --at", "audit"].into_iter().enumerate() {
            let mut times: Vec<_> = queries.iter().map(|times| times[index]).collect();
            println!(
                "{what} during ingest: median {:.0} ms, worst {:.0} ms",
                quantile(&mut times, 0.5),
                quantile(&mut times, 1.0)
            );
        }
        let _agents = tokio::runtime::Handle::current().block_on(holding).unwrap();
        self.race_awk(collector);
    }

    /// Over one file that holds every host's report, which is the quickest way for awk.
    fn race_awk(&self, collector: &Collector) {
        let (path, report) = (scratch().join("reports"), collector.cli.ok("ipcs -a --host h0"));
        std::fs::write(&path, report.repeat(self.hosts)).unwrap();
        let awk = |_| {
            let mut awk = Command::new("awk");
            awk.arg(r#"$1 == "m" && $9 == 0"#).arg(&path);
            awk
        };
        let findings = collector.cli.json("audit").len();
        let [ours, theirs] = race(3, [&|_| collector.cli.command("audit"), &awk]);
        compare(&format!("ipcaudit audit, with {findings} findings"), "ms", ours, "awk", theirs);
    }
}
