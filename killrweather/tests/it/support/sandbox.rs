//! Runs a test in namespaces of its own. Its network has no way out, and its mounts, hosts, firewall
//! rules and processes end with it, however it ends.

use std::process::Command;

const INSIDE: &str = "INSIDE_TEST_SANDBOX";

/// Outside the sandbox, this runs the calling test again inside a new one. There, it runs `test`.
pub async fn sandboxed(test: impl AsyncFnOnce()) {
    if std::env::var_os(INSIDE).is_some() {
        // `ip netns` keeps its names under /run.
        run("mount -t tmpfs tmpfs /run");
        run("ip link set lo up");
        return test().await;
    }
    let output = Command::new("unshare")
        .args(["--net", "--mount", "--pid", "--mount-proc", "--kill-child"])
        // The shell stays as process 1, to reap orphans.
        .args(["sh", "-c", r#""$@"; exit $?"#, "sh"])
        .arg(std::env::current_exe().unwrap())
        .args([std::thread::current().name().unwrap(), "--exact", "--ignored", "--nocapture"])
        .env(INSIDE, "1")
        .output()
        .expect("unshare is not installed");
    let (printed, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success() && printed.contains(" 1 passed"), "{printed}{errors}");
    printed.lines().filter_map(|line| line.split_once("fault: ")).for_each(|(_, fault)| println!("fault: {fault}"));
}

/// Runs a command that changes the sandbox, and gives its output. Words are parted by blanks.
pub fn run(line: &str) -> String {
    assert!(std::env::var_os(INSIDE).is_some(), "`{line}` is only for a sandbox");
    let words: Vec<_> = line.split(' ').collect();
    let output = Command::new(words[0]).args(&words[1..]).output().unwrap_or_else(|error| panic!("{line}: {error}"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
