// Where the views get their data: from the console's server, or from the page itself if it is a report.

const TOKEN = "feedertwin-token";
const PATIENCE_MS = { fleet: 6000, snapshot: 6000, trend: 6000 };

/** `status` is HTTP's, or 0 if the console itself did not answer. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export class LiveSource {
  /** It lasts as long as the browser's tab. */
  get token() {
    return sessionStorage.getItem(TOKEN);
  }

  set token(token) {
    if (token) sessionStorage.setItem(TOKEN, token);
    else sessionStorage.removeItem(TOKEN);
  }

  async ask(query, given = {}) {
    const headers = { "Content-Type": "application/json" };
    if (this.token) headers.Authorization = `Bearer ${this.token}`;
    const signal = PATIENCE_MS[query] && AbortSignal.timeout(PATIENCE_MS[query]);
    let response, answer;
    try {
      response = await fetch(`query/${query}`, { method: "POST", headers, signal, body: JSON.stringify(given) });
      answer = await response.json();
    } catch {
      throw new Refusal(0, "The console's server does not answer.");
    }
    if (!response.ok) throw new Refusal(response.status, answer.error);
    return answer;
  }
}

export class FileSource {
  constructor(report) {
    this.report = report;
    this.scan = report.scans.at(-1);
  }

  async ask(query) {
    const own = { snapshot: this.scan, allocation: this.scan.allocation };
    const answer = own[query] ?? this.report[query] ?? { error: "This scan has no state." };
    if (answer.error) throw new Refusal(409, answer.error);
    return answer;
  }
}
